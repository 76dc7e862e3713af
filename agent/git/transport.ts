import type { GitConfig } from './config.ts';
import type { Remote } from './remotes.ts';

export type Transport = 'http' | 'ssh' | 'git' | 'file';

const SCHEMES: Partial<Record<string, Transport>> = {
  http: 'http',
  https: 'http',
  ssh: 'ssh',
  'git+ssh': 'ssh',
  'ssh+git': 'ssh',
  git: 'git',
  file: 'file',
};

/** How git reaches `url`. Undefined if by a remote helper, which may prompt and may write refs of its own. */
export function transportOf(url: string): Transport | undefined {
  const [, scheme, separator] = /^([a-z][a-z0-9+.-]*)(::|:\/\/)/i.exec(url) ?? [];
  if (separator) return separator === '::' ? undefined : SCHEMES[scheme];
  const drive = process.platform === 'win32' && /^[a-z]:/i.test(url);
  return /^[^/]+:/.test(url) && !drive ? 'ssh' : 'file';
}

export function canPoll({ name, url, skipFetchAll }: Remote, config: GitConfig): boolean {
  return !skipFetchAll && transportOf(url) !== undefined && config.get(`remote.${name}.vcs`) === undefined;
}

/** The arguments by which git names the host of an SSH remote to ssh. */
export function sshDestination(url: string): string[] {
  const written = /^[^/:]+:\/\/([^/]*)/.exec(url)?.[1] ?? /^([^:[]*\[[^\]]*\]|[^:]*)/.exec(url)![1];
  // Brackets hold an IPv6 address, or a host with its port.
  const authority = written.replace(/\[([^:\]]*:\d+)\]$/, '$1');
  const [, host, port] = /^(.*?)(?::(\d*))?$/s.exec(authority)!;
  return [...(port ? ['-p', port] : []), '--', host.replace(/[[\]]/g, '')];
}
