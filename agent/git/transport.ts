import { parseGitUrl, sshLogin, type Transport } from '../../shared/protocol/git-url.ts';
import type { GitConfig } from './config.ts';
import type { Remote } from './remotes.ts';

export function transportOf(url: string): Transport | undefined {
  return parseGitUrl(url).transport;
}

/** A remote that needs a remote helper is not polled, since the helper may prompt or write refs of its own. */
export function canPoll({ name, url, skipFetchAll }: Remote, config: GitConfig): boolean {
  return !skipFetchAll && transportOf(url) !== undefined && config.get(`remote.${name}.vcs`) === undefined;
}

/** The arguments by which git names the host of an SSH remote to ssh. */
export function sshDestination(remoteUrl: string): string[] {
  const url = parseGitUrl(remoteUrl);
  return [...(url.port ? ['-p', url.port] : []), '--', sshLogin(url)];
}
