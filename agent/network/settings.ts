// Reads how Git would reach a URL, from its configuration and the agent's environment.
import { homedir } from 'node:os';
import { resolve } from 'node:path';
import { LRUCache } from 'lru-cache';
import { decodeText, encodeText } from '../../shared/bytes.ts';
import { clusterUrl } from '../../shared/protocol/repository-url.ts';
import { findAuthorization } from '../credentials/authorization.ts';
import { skipsHelpers } from '../credentials/unattended.ts';
import { GitConfig } from '../git/config.ts';
import { runGit } from '../git/run.ts';
import { readRemotes } from '../git/remotes.ts';
import { Repository } from '../git/repository.ts';
import { NetworkError } from './network-error.ts';
import { parseProxy, proxyVariable, type Proxy } from './proxy.ts';
import type { TlsFiles } from './trust.ts';

export interface Network {
  proxy?: Proxy;
  /** The hosts that are reached without the proxy, as in `no_proxy`. */
  noProxy: string;
  verify: boolean;
  tls: TlsFiles;
  proxyTls: TlsFiles;
  /** From http.extraHeader, with names in lower case. They may be secret. */
  headers: Record<string, string>;
}

export const DIRECT: Network = { noProxy: '', verify: true, tls: {}, proxyTls: {}, headers: {} };

type Entry = [key: string, value: string];

/** Spares each attempt to connect its git processes. The time limit catches a file that did not exist before. */
const known = new LRUCache<string, { config: GitConfig; http: GitConfig }>({ max: 200, ttl: 300_000 });

/** The way to `url` for the repository at `gitDir`. Fails with UNSUPPORTED if only Git itself can go that way. */
export async function readNetwork(
  url: URL,
  gitDir: string | undefined,
  signal: AbortSignal,
): Promise<Network> {
  const repository = await trusted(gitDir);
  const key = `${repository?.gitDir} ${url.href}`;
  let settings = known.get(key);
  if (!settings || settings.config.isStale()) {
    const config = await GitConfig.read(repository);
    known.set(key, (settings = { config, http: await matching(config, url) }));
  }
  const { config, http } = settings;
  const { env } = process;
  const file = (variable: string, name: string): string | undefined => {
    const path = env[variable] ?? http.get(name)?.replace(/^~(?=\/)/, () => homedir());
    return path ? resolve(repository?.path ?? homedir(), path) : undefined;
  };
  if (url.protocol === 'https:' && http.get('pinnedpubkey'))
    throw new NetworkError(
      'unsupported-network-setting',
      'the agent cannot check http.pinnedPubkey; use http.sslCAInfo instead',
    );

  const remote = readRemotes(config).find((each) => clusterUrl(each.url)?.href === url.href);
  const address =
    (remote && config.get(`remote.${remote.name}.proxy`)) ?? http.get('proxy') ?? proxyVariable(url, env);
  const proxy = address ? parseProxy(address) : undefined;
  // Any HTTP remote is asked through the proxy whether it is a cluster, so no helper may run that could prompt.
  if (proxy?.url.password || (proxy?.url.username && !skipsHelpers(config)))
    proxy.authorization = await findAuthorization(proxy.url, repository?.gitDir, signal);
  return {
    proxy,
    noProxy: env.no_proxy ?? env.NO_PROXY ?? '',
    verify: env.GIT_SSL_NO_VERIFY === undefined && (http.flag('sslverify') ?? true),
    tls: {
      authorities: file('GIT_SSL_CAINFO', 'sslcainfo'),
      authorityFolder: file('GIT_SSL_CAPATH', 'sslcapath'),
      certificate: file('GIT_SSL_CERT', 'sslcert'),
      key: file('GIT_SSL_KEY', 'sslkey'),
    },
    proxyTls: {
      authorities: file('GIT_PROXY_SSL_CAINFO', 'proxysslcainfo'),
      certificate: file('GIT_PROXY_SSL_CERT', 'proxysslcert'),
      key: file('GIT_PROXY_SSL_KEY', 'proxysslkey'),
    },
    headers: parseHeaders(http.all('extraheader')),
  };
}

/** A repository that has gone, or that is another user's, has no say. */
async function trusted(gitDir: string | undefined): Promise<Repository | undefined> {
  const repository = gitDir === undefined ? undefined : new Repository(gitDir);
  return repository?.checkOwner().then(
    () => repository,
    () => undefined,
  );
}

/**
 * The http.* entries that apply to `url`, in order and by their last name. Git applies each that matches at
 * least as well as those before it, but `--get-urlmatch` prints only the last. So it is asked about every
 * beginning of the list, each under a name of its own.
 */
async function matching({ entries }: GitConfig, url: URL): Promise<GitConfig> {
  const settings = entries.flatMap(([key, value]) => {
    const [, pattern, name] = /^http\.(?:(.*)\.)?([^.]+)$/.exec(key) ?? [];
    return name ? [{ pattern, name, value }] : [];
  });
  let applied = settings;
  if (settings.some(({ pattern }) => pattern !== undefined)) {
    const questions = settings.map(({ pattern, name }, at) => {
      const section = pattern === undefined ? '[http]' : `[http "${pattern.replace(/["\\]/g, '\\$&')}"]`;
      const lines = settings.flatMap((later, end) =>
        end >= at && later.name === name ? `v${end}=${at}\n` : [],
      );
      return `${section}\n${lines.join('')}`;
    });
    const bare = Object.assign(new URL(url), { password: '' });
    const args = ['config', '--file', '-', '--get-urlmatch', 'http', bare.href];
    const answer = await runGit(args, { input: encodeText(questions.join('')), alsoSuccess: 1 });
    const lines = new Set(decodeText(answer).split('\n'));
    applied = settings.filter((_, at) => lines.has(`http.v${at} ${at}`));
  }
  return new GitConfig(applied.map(({ name, value }): Entry => [name, value]));
}

/** An empty line drops those before it. */
function parseHeaders(lines: string[]): Network['headers'] {
  const headers = new Map<string, string>();
  for (const line of lines.slice(lines.lastIndexOf('') + 1)) {
    const [, given, value] = /^([\w!#$%&'*+.^`|~-]+):[ \t]*([\t -~\x80-\xff]*)$/.exec(encodeText(line)) ?? [];
    if (!given)
      throw new NetworkError(
        'invalid-network-setting',
        'a value of http.extraHeader is not of the form "Name: value"',
      );
    const name = given.toLowerCase();
    const separator = name === 'cookie' ? '; ' : ', ';
    if (value) headers.set(name, headers.has(name) ? headers.get(name) + separator + value : value);
  }
  return Object.fromEntries(headers);
}
