// Reads how Git would reach a URL, from its configuration and the agent's environment.
import { LRUCache } from 'lru-cache';
import { homedir } from 'node:os';
import { resolve } from 'node:path';
import type { NetworkSettings } from '../../platform/http/client.ts';
import { bypasses, parseProxy, proxyVariable } from '../../platform/http/proxy.ts';
import { decodeText, encodeText } from '../../shared/bytes.ts';
import { DhtError } from '../../shared/errors.ts';
import { configQuoted } from '../../shared/format.ts';
import { clusterUrl } from '../../shared/protocol/git-url.ts';
import { LAN_DISCOVERY } from '../client/api.ts';
import { findProxyAuthorization, type Credential } from '../credentials/authorization.ts';
import { hostUrl, readCaches } from '../git/caches.ts';
import { GitConfig } from '../git/config.ts';
import { readRemotes } from '../git/remotes.ts';
import { Repository } from '../git/repository.ts';
import { runGit } from '../git/run.ts';
import { secureContext } from './trust.ts';

export interface Network extends NetworkSettings {
  /** Whether the server's certificate is checked. */
  verify: boolean;
  /** From http.extraHeader, with names in lower case. They may be secret. */
  headers: Record<string, string>;
  /** True if the URL is on a configured cache. The host's login must not go to the other nodes that the cache lists. */
  isCache?: boolean;
  /** True if the user lets the agent look for a federation's nodes on the local network. */
  lanDiscovery?: boolean;
}

export const DIRECT: Network = {
  proxyFor: () => undefined,
  serverTls: () => ({ secureContext: secureContext({}), rejectUnauthorized: true }),
  verify: true,
  headers: {},
};

/** Saves starting git for each attempt to connect. Entries expire, so that a newly created config file is noticed. */
const configs = new LRUCache<string, { config: GitConfig; http: GitConfig }>({ max: 200, ttl: 300_000 });

/** The settings for `url` in the repository at `gitDir`. Fails with UNSUPPORTED if only Git itself can honour them. */
export async function readNetwork(url: URL, signal: AbortSignal, gitDir?: string): Promise<Network> {
  const repository = await Repository.ifTrusted(gitDir);
  const key = `${repository?.gitDir} ${url.href}`;
  let settings = configs.get(key);
  if (!settings || settings.config.isStale()) {
    const config = await GitConfig.read(repository);
    settings = { config, http: await httpSettingsFor(config, url) };
    configs.set(key, settings);
  }
  const { config, http } = settings;
  const { env } = process;
  const file = (variable: string, name: string): string | undefined => {
    const path = env[variable] ?? http.get(name)?.replace(/^~(?=\/)/, () => homedir());
    return path ? resolve(repository?.path ?? homedir(), path) : undefined;
  };
  if (url.protocol === 'https:' && http.get('pinnedpubkey'))
    throw new DhtError('unsupported-network-setting', 'the agent cannot check http.pinnedPubkey', {
      advice: 'use http.sslCAInfo instead',
    });

  const remote = readRemotes(config).find((each) => clusterUrl(each.url)?.href === url.href);
  const address =
    (remote && config.get(`remote.${remote.name}.proxy`)) ?? http.get('proxy') ?? proxyVariable(url, env);
  const proxy = address ? parseProxy(address) : undefined;
  if (proxy?.url.username || proxy?.url.password)
    proxy.authorization = await findProxyAuthorization(proxy.url, repository, signal);
  const noProxy = env.no_proxy ?? env.NO_PROXY ?? '';
  const verify = env.GIT_SSL_NO_VERIFY === undefined && (http.flag('sslverify') ?? true);
  const serverFiles = {
    authorities: file('GIT_SSL_CAINFO', 'sslcainfo'),
    authorityFolder: file('GIT_SSL_CAPATH', 'sslcapath'),
    certificate: file('GIT_SSL_CERT', 'sslcert'),
    key: file('GIT_SSL_KEY', 'sslkey'),
  };
  const proxyFiles = {
    authorities: file('GIT_PROXY_SSL_CAINFO', 'proxysslcainfo'),
    certificate: file('GIT_PROXY_SSL_CERT', 'proxysslcert'),
    key: file('GIT_PROXY_SSL_KEY', 'proxysslkey'),
  };
  return {
    proxyFor: (target) => (proxy && !bypasses(noProxy, target) ? proxy : undefined),
    serverTls: () => ({ secureContext: secureContext(serverFiles), rejectUnauthorized: verify }),
    proxyTls: () => ({ secureContext: secureContext(proxyFiles), rejectUnauthorized: true }),
    verify,
    headers: parseHeaders(http.all('extraheader')),
    isCache: hostUrl(url, readCaches(config).caches) !== undefined,
    lanDiscovery: config.flag(LAN_DISCOVERY.toLowerCase()),
  };
}

/** Leaves out a host's login if a proxy on the way to its cache at `url` could read it, or the way is unknown. */
export async function* safeOnNetwork(
  credentials: AsyncGenerator<Credential, void>,
  url: URL,
  network: Network | undefined,
): AsyncGenerator<Credential, void> {
  const isExposed = url.protocol === 'http:' && (!network || network.proxyFor(url) !== undefined);
  for await (const credential of credentials) if (!credential.ofHost || !isExposed) yield credential;
}

/**
 * The http.* entries that apply to `url`, in order and keyed by the last part of their names. Git applies each entry
 * that matches at least as well as those before it, but `--get-urlmatch` prints only the last. So git is given
 * every prefix of the list under a key of its own: entry N applies if it wins among the entries up to N.
 */
async function httpSettingsFor({ entries }: GitConfig, url: URL): Promise<GitConfig> {
  const settings = entries.flatMap(([key, value]) => {
    const [, pattern, name] = /^http\.(?:(.*)\.)?([^.]+)$/.exec(key) ?? [];
    return name ? [{ pattern, name, value }] : [];
  });
  let applied = settings;
  if (settings.some(({ pattern }) => pattern !== undefined)) {
    const sections = settings.map(({ pattern, name }, at) => {
      const section = pattern === undefined ? '[http]' : `[http ${configQuoted(pattern)}]`;
      const lines = settings.flatMap((later, end) =>
        end >= at && later.name === name ? `v${end}=${at}\n` : [],
      );
      return `${section}\n${lines.join('')}`;
    });
    const bare = Object.assign(new URL(url), { password: '' });
    const args = ['config', '--file', '-', '--get-urlmatch', 'http', bare.href];
    const answer = await runGit(args, { input: encodeText(sections.join('')), alsoSuccess: 1 });
    const lines = new Set(decodeText(answer).split('\n'));
    applied = settings.filter((_, at) => lines.has(`http.v${at} ${at}`));
  }
  return new GitConfig(applied.map(({ name, value }) => [name, value]));
}

/** As in Git, an empty value of http.extraHeader drops the values before it. */
function parseHeaders(lines: string[]): Network['headers'] {
  const headers = new Map<string, string>();
  for (const line of lines.slice(lines.lastIndexOf('') + 1)) {
    const [, given, value] = /^([\w!#$%&'*+.^`|~-]+):[ \t]*([\t -~\x80-\xff]*)$/.exec(encodeText(line)) ?? [];
    const problem = 'a value of http.extraHeader is not of the form "Name: value"';
    if (!given) throw new DhtError('invalid-network-setting', problem, { setting: 'http.extraHeader' });
    const name = given.toLowerCase();
    const separator = name === 'cookie' ? '; ' : ', ';
    if (value) headers.set(name, headers.has(name) ? headers.get(name) + separator + value : value);
  }
  return Object.fromEntries(headers);
}
