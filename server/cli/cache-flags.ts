// The flags of `serve` that set up the read-through cache, and the hosts of LFS objects.
import { InvalidArgumentError, type Command } from 'commander';
import { DEFAULT_CACHE_SETTINGS, type CachedUpstream, type CacheSettings } from '../cache/upstreams.ts';
import { MIB } from '../limits.ts';
import { invalidSetting, readTextSetting } from './stores.ts';
import { between, parseUrl } from './values.ts';

export interface CacheFlags {
  upstream?: CachedUpstream[];
  upstreamDiskMib: number;
  upstreamStaleSeconds: number;
  upstreamPollSeconds: number;
  upstreamWebhookSecretFile?: string;
  lfsHosts?: string[];
}

export function addCacheOptions(command: Command): void {
  const { diskBytes, staleMs, pollMs } = DEFAULT_CACHE_SETTINGS;
  command
    .option(
      '--upstream <name=url>',
      'cache URL/a/b.git as /NAME/a/b.git, for whoever that host admits; repeatable',
      parseUpstream,
    )
    .option(
      '--upstream-disk-mib <size>',
      "the budget for the cache's copies",
      between(1, 999_999_999),
      diskBytes / MIB,
    )
    .option(
      '--upstream-stale-seconds <seconds>',
      'while a host is down, serve the callers that it has admitted within this time',
      between(0, 30 * 86_400),
      staleMs / 1000,
    )
    .option(
      '--upstream-poll-seconds <seconds>',
      'how often a repository with subscribed agents is polled',
      between(1, 86_400),
      pollMs / 1000,
    )
    .option('--upstream-webhook-secret-file <file>', "the secret of the hosts' webhooks for the cache")
    .option(
      '--lfs-hosts <list>',
      'other origins at which hosts keep LFS objects, such as "https://*.example.com"; repeatable',
      parseOrigins,
    );
}

export function cacheSettings(flags: CacheFlags): CacheSettings {
  const file = flags.upstreamWebhookSecretFile;
  const webhookSecret = file === undefined ? '' : readTextSetting(file, "the webhook's secret").trim();
  if (file !== undefined && !/^.+$/.test(webhookSecret))
    throw invalidSetting("the file of the webhook's secret must hold that secret as its only line", file);
  return {
    upstreams: flags.upstream ?? [],
    diskBytes: flags.upstreamDiskMib * MIB,
    staleMs: flags.upstreamStaleSeconds * 1000,
    pollMs: flags.upstreamPollSeconds * 1000,
    webhookSecret,
  };
}

/** Commander's own message would repeat the argument, and with it any password. */
function parseUpstream(text: string, earlier: CachedUpstream[] = []): CachedUpstream[] {
  if (/:\/\/[^/]*@/.test(text))
    throw invalidSetting("--upstream takes no user or password, because the cache uses each caller's own");
  const [, name, rest] = /^(\w[\w.-]{0,63})=([^?#]*)$/.exec(text) ?? [];
  if (!name) throw new InvalidArgumentError('Use NAME=URL, such as github=https://github.com.');
  if (earlier.some((other) => other.name === name)) throw new InvalidArgumentError('Use each name once.');
  return [...earlier, { name, url: parseUrl(rest).href.replace(/\/+$/, '') }];
}

function parseOrigins(text: string, earlier: string[] = []): string[] {
  const origins = (text.match(/[^\s,]+/g) ?? []).map((each) => {
    const url = parseUrl(each);
    if (url.href === `${url.origin}/`) return url.origin;
    throw new InvalidArgumentError(
      'Use origins without a path, such as https://lfs.example.com, with commas.',
    );
  });
  return [...earlier, ...origins];
}
