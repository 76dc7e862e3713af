import { InvalidArgumentError, Option, type Command } from 'commander';
import { once } from 'node:events';
import { readFile } from 'node:fs/promises';
import { join, resolve } from 'node:path';
import { createSecureContext } from 'node:tls';
import pino, { type Logger } from 'pino';
import { isLoopback } from '../../platform/http/loopback.ts';
import { DhtError } from '../../shared/errors.ts';
import { hasSafeAuthority, parseGitUrl } from '../../shared/protocol/git-url.ts';
import { withScratch } from '../backend/data-folder.ts';
import type { Stores } from '../backend/installation.ts';
import { flagOf, LIMIT_NAMES, LIMITS, limitsFrom, MIB, rangeOf, type LimitName } from '../limits.ts';
import { DAY_MS, DEFAULT_POLICY } from '../maintenance/policy.ts';
import { parseUpstreamPattern, PROTOCOLS, type Protocol, type UpstreamPattern } from '../mirror/address.ts';
import type { NodeOptions } from '../node-options.ts';
import { startNode } from '../node.ts';
import { DEFAULT_MEMORY_MIB, MIN_MEMORY_MIB, planMemory } from '../worker/memory.ts';
import { addCacheOptions, cacheSettings, type CacheFlags } from './cache-flags.ts';
import { addHookOptions, type HookFlags } from './hook-flags.ts';
import { refuseMistypedFolder } from './mistyped-folder.ts';
import { addPeerOptions, peerSettings, type PeerFlags } from './peer-flags.ts';
import { addRegionOptions, regionSettings, type RegionFlags } from './region-flags.ts';
import { addStoreOptions, checkStoreFlags, invalidSetting, withStores, type StoreFlags } from './stores.ts';
import { between, hostAndPort, parseUrl } from './values.ts';

const DEFAULT_LISTEN = '127.0.0.1:7410';
const parseAddress = hostAndPort(DEFAULT_LISTEN);
const DRAIN_MS = 30_000;

type LimitFlag = `max${Capitalize<LimitName>}`;

interface ServeFlags
  extends StoreFlags, CacheFlags, HookFlags, PeerFlags, RegionFlags, Record<LimitFlag, number> {
  historyDays: number;
  historyValues: number;
  quietSeconds: number;
  roundDays: number;
  listen: { host: string; port: number };
  sshListen?: ServeFlags['listen'];
  sshUrl?: string;
  memoryMib?: number;
  cacheMib?: number;
  diskCacheMib: number;
  region?: string;
  advertise?: URL;
  publicUrl?: string;
  cephMetrics?: string;
  mirrorProtocols: Protocol[];
  mirrorUpstreams?: UpstreamPattern[];
  tlsCert?: string;
  tlsKey?: string;
  auditLog?: string;
}

export function addServe(program: Command): void {
  const command = addStoreOptions(program.command('serve'));
  const { historyMs, historyValues, quietMs, roundMs } = DEFAULT_POLICY;
  const policyOptions = [
    ['history-days <days>', 'how long old values of refs stay restorable', 0, 36_500, historyMs / DAY_MS],
    ['history-values <count>', 'how many values of each ref stay, however old', 1, 1e6, historyValues],
    ['quiet-seconds <seconds>', 'the pause in pushes before a repack', 0, 86_400, quietMs / 1000],
    ['round-days <days>', 'how often each repository is scrubbed and collected', 1, 365, roundMs / DAY_MS],
  ] as const;
  for (const [flag, help, min, max, initial] of policyOptions)
    command.option(`--${flag}`, help, between(min, max), initial);
  command
    .description('serve repositories over smart HTTP, WebSocket and SSH')
    .addOption(
      new Option('--listen <host:port>', 'loopback only, without a token or --upstream; port 0 picks one')
        .argParser(parseAddress)
        .default(parseAddress(DEFAULT_LISTEN), DEFAULT_LISTEN),
    )
    .option(
      '--ssh-listen <host:port>',
      'also serve SSH; loopback only, without a key or a token',
      parseAddress,
    )
    .option(
      '--ssh-url <url>',
      'the SSH address that clients use, for webhooks, such as ssh://git@HOST:PORT',
      parseSshUrl,
    )
    .option('--tls-cert <file>', 'serve HTTPS with this PEM certificate chain')
    .option('--tls-key <file>', "the certificate's PEM key")
    .option('--audit-log <file>', 'append who did what to this file')
    .option(
      '--memory-mib <size>',
      `all of the node's memory, in MiB (default: ${DEFAULT_MEMORY_MIB})`,
      between(MIN_MEMORY_MIB, 9_999_999),
    )
    .option(
      '--cache-mib <size>',
      'how much of it is for caches; alone, it changes the total',
      between(8, 9_999_999),
    )
    .option(
      '--disk-cache-mib <size>',
      'space in the data folder for copies of what is in S3',
      between(64, 999_999_999),
      10_240,
    )
    .option('--region <name>', 'where this node is, as health reports show it')
    .option(
      '--advertise <url>',
      'where agents can reach this node directly, not through a load balancer',
      parseOrigin,
    )
    .option(
      '--public-url <url>',
      'the URL that clients use, for LFS behind a proxy',
      (text) => parseUrl(text).href,
    )
    .option(
      '--ceph-metrics <url>',
      "Ceph's Prometheus metrics, for health reports",
      (text) => parseUrl(text).href,
    )
    .addOption(
      new Option('--mirror-protocols <list>', `how upstreams may be reached, of ${PROTOCOLS.join()}`)
        .argParser(parseProtocols)
        .default(['https', 'ssh'], 'https,ssh'),
    )
    .option(
      '--mirror-upstreams <list>',
      'the only upstreams that may be mirrored, such as "https://github.com/team/*,git@host:*"; repeatable',
      parseUpstreamPatterns,
    )
    .action(serve);
  addCacheOptions(command);
  addHookOptions(command);
  addPeerOptions(command);
  addRegionOptions(command);
  for (const name of LIMIT_NAMES) {
    const { subject, default: initial } = LIMITS[name];
    command.option(`${flagOf(name)} <n>`, `the limit on ${subject}`, between(...rangeOf(name)), initial);
  }
}

async function serve(flags: ServeFlags): Promise<void> {
  const { listen, advertise, cephMetrics } = flags;
  const peers = await peerSettings(flags);
  const { region = peers?.region ?? '' } = flags;
  if (peers && region !== peers.region)
    throw invalidSetting(
      `the certificate is for the region ${peers.region}; leave out --region, or give another certificate`,
    );
  const memory = planMemory(flags);
  const log = pino(pino.destination({ dest: process.stderr.fd, sync: true }));
  const tls = await readTls(flags);
  const cache = cacheSettings(flags);
  const audit = auditWriter(flags.auditLog, log);
  if (!flags.data && !flags.meta && !flags.chunks)
    throw invalidSetting('give --data a folder for the embedded stores');
  checkStoreFlags(flags);
  if (!flags.data) throw invalidSetting("give --data a folder for this node's key and scratch space");
  const data = resolve(flags.data);
  const onNew = (place: string, folder?: string): void => {
    if (folder) refuseMistypedFolder(folder);
    log.info(`${place} held no installation, so this is a new, empty one`);
  };
  await withStores(flags, onNew, (stores) => withScratch(data, (scratch) => run(stores, scratch)));

  async function run(stores: Stores, scratch: string): Promise<void> {
    const workerFile = join(__dirname, '../lib/node-worker.js');
    const node = await startNode({
      ...listen,
      ssh: flags.sshListen,
      sshUrl: flags.sshUrl,
      ...stores,
      scratch,
      workerFile,
      ...memory,
      diskCache: flags.chunks ? { folder: join(data, 'cache'), bytes: flags.diskCacheMib * MIB } : undefined,
      region,
      peers,
      regionSettings: regionSettings(flags),
      advertise,
      cephMetrics,
      keyFolder: join(data, 'identity'),
      warming: true,
      mirrorProtocols: flags.mirrorProtocols,
      mirrorUpstreams: flags.mirrorUpstreams,
      cache,
      lfsHosts: flags.lfsHosts,
      hookHosts: flags.hookHosts,
      publicUrl: flags.publicUrl,
      policy: {
        ...DEFAULT_POLICY,
        historyMs: flags.historyDays * DAY_MS,
        historyValues: flags.historyValues,
        quietMs: flags.quietSeconds * 1000,
        roundMs: flags.roundDays * DAY_MS,
      },
      limits: limitsFrom((name) => flags[`max${name[0].toUpperCase()}${name.slice(1)}` as LimitFlag]),
      tls,
      audit,
      log,
    });
    if (!tls && !isLoopback(listen.host))
      log.warn('without --tls-cert, credentials cross the network in the clear unless a proxy adds TLS');
    if (flags.sshListen && !flags.publicUrl && !isLoopback(flags.sshListen.host))
      log.warn("without --public-url, git-lfs is sent to this node's own address when it signs in over SSH");
    const nextSignal = (): Promise<unknown[]> =>
      Promise.race([once(process, 'SIGINT'), once(process, 'SIGTERM')]);
    const stopped = nextSignal();
    const addresses = { 'listening on': node.url, 'ssh on': node.sshUrl, 'peering at': node.peerAddress };
    console.log(
      Object.entries(addresses)
        .flatMap(([label, address]) => (address ? `${label} ${address}` : []))
        .join('\n'),
    );
    const [signal] = await stopped;
    const stopDraining = new AbortController();
    void nextSignal().then(() => stopDraining.abort());
    setTimeout(() => stopDraining.abort(), DRAIN_MS).unref();
    if (signal === 'SIGTERM') await node.drain(stopDraining.signal);
    await node.close();
  }
}

async function readTls({ tlsCert, tlsKey }: ServeFlags): Promise<NodeOptions['tls']> {
  if (tlsCert === undefined && tlsKey === undefined) return undefined;
  if (!tlsCert || !tlsKey) throw invalidSetting('give both --tls-cert and --tls-key, or neither');
  try {
    const tls = { cert: await readFile(tlsCert), key: await readFile(tlsKey) };
    createSecureContext(tls);
    return tls;
  } catch (cause) {
    const problem = `cannot use the certificate (${DhtError.from(cause).message})`;
    throw invalidSetting(`${problem}; give PEM files of a certificate and its own key`);
  }
}

function auditWriter(file: string | undefined, log: Logger): NodeOptions['audit'] {
  if (file === undefined) return undefined;
  try {
    const stream = pino.destination({
      dest: resolve(file),
      sync: true,
      mode: 0o600,
      maxLength: 16 * 2 ** 20,
    });
    stream.on('error', (error: unknown) => log.error({ err: error }, 'the audit log cannot be written'));
    // logrotate sends SIGHUP after it has moved the file.
    process.on('SIGHUP', () => stream.reopen());
    return (line) => void stream.write(line);
  } catch (cause) {
    const message = `cannot open the audit log (${DhtError.from(cause).message}); give a file that you can write`;
    throw invalidSetting(message, file);
  }
}

function parseSshUrl(text: string): string {
  const url = parseGitUrl(text);
  if (url.scheme === 'ssh' && !url.helper && hasSafeAuthority(url) && /^\/?$/.test(url.path))
    return `ssh://${url.authority}`;
  throw new InvalidArgumentError('Use a URL without a path, such as ssh://git@git.example.com:2222.');
}

function parseOrigin(text: string): URL {
  const url = parseUrl(text);
  if (url.href === `${url.origin}/` && !['0.0.0.0', '[::]'].includes(url.hostname)) return url;
  throw new InvalidArgumentError(
    'Use a host that agents can reach, and no path, such as https://git1.example.com:7410.',
  );
}

function parseUpstreamPatterns(text: string, earlier: UpstreamPattern[] = []): UpstreamPattern[] {
  const patterns = (text.match(/[^\s,]+/g) ?? []).map(parseUpstreamPattern);
  if (patterns.every((pattern) => pattern !== undefined)) return [...earlier, ...patterns];
  throw new InvalidArgumentError('Use URLs such as https://HOST/TEAM/* or USER@HOST:TEAM/*, with commas.');
}

function parseProtocols(text: string): Protocol[] {
  const names = text.split(',').filter(Boolean);
  const known = PROTOCOLS.filter((protocol) => names.includes(protocol));
  if (known.length === new Set(names).size) return known;
  throw new InvalidArgumentError(`Use some of ${PROTOCOLS.join()}, with commas, or '' for none.`);
}
