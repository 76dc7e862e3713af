import { randomUUID } from 'node:crypto';
import { afterAll, beforeAll, expect, vi } from 'vitest';
import { peerSettings } from '../../../server/cli/peer-flags.ts';
import { parseHookHost } from '../../../server/hooks/hook-hosts.ts';
import { DEFAULT_REGION_SETTINGS } from '../../../server/regions/settings.ts';
import { decodeManifest, manifestKey } from '../../../server/repository/manifest.ts';
import { findName } from '../../../server/repository/name-index.ts';
import { TestAuthority } from '../../support/federation-certificates.ts';
import { storePlainly } from '../../support/noise.ts';
import { readMetric } from '../../support/regions.ts';
import { Sandbox } from '../../support/sandbox.ts';
import { watchedNode } from '../../support/watched-node.ts';
import { wireClient } from '../../support/wire-client.ts';

export const eventually = (read) => expect.poll(read, { interval: 20 });

/** Like `eventually`, for set-up outside a test. */
export const until = (check) => vi.waitUntil(check, { interval: 20, timeout: 30_000 });
const reaches = async (node, region: string) => (await node.metric('git_dht_region_up', `"${region}"`)) === 1;

/** Makes all that an overlay sends to some regions arrive 400 ms late. */
function slowed(overlay, regions: string[]) {
  const open = overlay.open.bind(overlay);
  overlay.open = async (...args) => {
    const opened = await open(...args);
    const write = opened.stream.write.bind(opened.stream);
    if (regions.includes(opened.peer.region)) opened.stream.write = (data) => setTimeout(write, 400, data);
    return opened;
  };
  return overlay;
}

export type RegionNode = Awaited<ReturnType<Regions['start']>>;

/** Nodes in this process, joined by libp2p on loopback. Each region has a data folder of its own. The root is `us`. */
export class Regions {
  readonly authority = new TestAuthority('us');
  /** A token for the helpers below, once the federation needs one. */
  token: string | undefined;
  private readonly running = new Set<{ region: string; peerAddress: string; url: string }>();

  constructor(readonly box: Sandbox) {}

  /** Starts a node, without waiting for the other regions to reach it. `settings` are those of `RegionSettings`, and `slow` are far regions. */
  async start(region: string, { settings = {}, slow = [], ...options } = {}) {
    const { box } = this;
    const peers = await peerSettings({
      peerCert: this.authority.write(box.path(`${randomUUID()}.pem`), region).path,
      peerListen: { host: '127.0.0.1', port: 0 },
      seed: [...this.running].map(({ peerAddress }) => peerAddress),
    });
    const started = await watchedNode(box, {
      data: region,
      region,
      peers: { ...peers, start: async (context) => slowed(await peers.start(context), slow) },
      regionSettings: { ...DEFAULT_REGION_SETTINGS, ...settings },
      hookHosts: [parseHookHost('127.0.0.1')],
      webhookTiming: { firstRetryMs: 20, maxRetryMs: 50, lingerMs: 20 },
      policy: { graceMs: 0 },
      ...options,
    });
    const { meta, chunks } = started.folder;
    const idOf = async (name: string) => (await findName(meta, name))?.id;
    const node = {
      ...started,
      region,
      at: (name: string) =>
        `${started.url.replace('//', this.token ? `//x:${this.token}@` : '//')}/${name}.git`,
      client: (name: string) => wireClient(box, `${started.url}/${name}.git`, this.token),
      ask: async (name: string, request) => (await node.client(name)).ask(request),
      idOf,
      /** The region's own manifest. */
      async manifest(name: string) {
        const entry = await meta.get(manifestKey(String(await idOf(name))));
        return entry && decodeManifest(entry.value, name);
      },
      /** The stored files under an id, with the parts of its LFS objects. */
      async files(id: string) {
        const keys = [];
        for (const prefix of [`${id}/`, `lfs/${id}/`])
          for await (const { key } of chunks.list(prefix)) keys.push(key.slice(prefix.length));
        return keys;
      },
      /** The sum of a metric over the series that have all of `labels`. */
      metric: (name: string, ...labels: string[]) => readMetric(started.url, this.token, name, labels),
      stop: async () => {
        this.running.delete(node);
        await started.close();
        for (const other of this.running)
          if (![...this.running].some((each) => each.region === region))
            await until(async () => !(await reaches(other, region)));
      },
    };
    this.running.add(node);
    return node;
  }

  /** Like `start`, and then waits until all running nodes reach each other. */
  async join(region: string, options = {}) {
    const joined = await this.start(region, options);
    for (const node of this.running)
      for (const other of this.running)
        if (other.region !== node.region) await until(() => reaches(node, other.region));
    return joined;
  }

  /** Makes a repository whose home is `node`'s region, and a work tree with the same name. */
  async publish(
    node,
    files = { README: 'hello\n' },
    name = `team/${randomUUID().slice(0, 8)}`,
    ...initFlags: string[]
  ) {
    const { box } = this;
    await box.git('.', 'init', '-q', ...initFlags, name);
    storePlainly(box, name);
    const push = async (to, changes = { [randomUUID()]: '' }) => {
      const id = await box.commit(name, changes);
      await box.git(name, 'push', '-q', to.at(name), 'main');
      return id;
    };
    const tip = async (from) => (await box.git('.', 'ls-remote', from.at(name), 'main')).split('\t')[0];
    /** Clones it, has git check all of it, and returns the tip. */
    async function clone(from) {
      const folder = randomUUID();
      await box.git('.', 'clone', '-q', '--bare', from.at(name), folder);
      await box.git(folder, 'fsck', '--full');
      return box.git(folder, 'rev-parse', 'main');
    }
    /** Has a region make a replica, and waits until that is whole. */
    async function replicate(to) {
      await tip(to);
      await eventually(async () => (await to.manifest(name))?.homeRevision).toBeGreaterThan(0);
    }
    return { name, first: await push(node, files), push, tip, clone, replicate };
  }
}

/** Three regions that all tests of a file share. */
export function sharedRegions(options = {}) {
  const shared = {} as { box: Sandbox; regions: Regions; us: RegionNode; eu: RegionNode; ap: RegionNode };
  beforeAll(async () => {
    shared.regions = new Regions((shared.box = new Sandbox()));
    for (const region of ['us', 'eu', 'ap']) shared[region] = await shared.regions.join(region, options);
  });
  afterAll(() => shared.box.dispose());
  return shared;
}

/** Holds back a node's calls to one method of its stores that `matches` picks, until `release` is called. */
export function holdBack(node, method: string, matches: (...args) => boolean) {
  let release: () => void;
  const released = new Promise<void>((resolve) => (release = resolve));
  const held = { count: 0, release: () => (delete node.intercept[method], release()) };
  node.intercept[method] = async (proceed, ...args) => {
    if (matches(...args)) await (held.count++, released);
    return proceed();
  };
  return held;
}
