import { join } from 'node:path';
import { expect } from 'vitest';
import { TestAuthority } from './federation-certificates.ts';
import { NodeProcess } from './node-process.ts';
import { DIST, type Sandbox } from './sandbox.ts';

/** The sum of a node's metric over the series that have all of `labels`, such as `kind="manifest"`. */
export async function readMetric(url: string, token: string | undefined, name: string, labels: string[]) {
  const headers = token ? { authorization: `Bearer ${token}` } : undefined;
  const lines = (await (await fetch(`${url}/-/metrics`, { headers })).text()).split('\n');
  return lines
    .filter((line) => line.startsWith(`${name}{`) && labels.every((label) => line.includes(label)))
    .reduce((sum, line) => sum + Number(line.split(' ').at(-1)), 0);
}

/** One built node of a region, on loopback. It keeps its ports, so that the others find it again after a restart. */
export class RegionNode extends NodeProcess {
  constructor(
    private readonly sandbox: Sandbox,
    readonly region: string,
    data: string,
    /** They can be changed before a restart. */
    readonly regionFlags: string[],
  ) {
    super(sandbox, data, regionFlags);
  }

  override async start() {
    await super.start();
    this.regionFlags.push('--peer-listen', `127.0.0.1:${/\/tcp\/(\d+)/.exec(this.peerAddress)![1]}`);
    return this;
  }

  /** Runs a command of `git-dht-node` on the region's stores, such as `token create NAME GRANT`. */
  command(...args: string[]) {
    return this.sandbox.run('.', process.execPath, [
      join(DIST, 'bin/git-dht-node'),
      ...args,
      '--data',
      this.data,
    ]);
  }

  metric(name: string, ...labels: string[]) {
    return readMetric(this.url, this.token, name, labels);
  }

  /** The token with which `metric` asks, once the federation needs one. */
  token = '';
}

/** Regions on loopback, with no delay between them. The first is the root, and the seed of the others. */
export class TestFederation {
  readonly authority: TestAuthority;
  readonly nodes: RegionNode[] = [];

  constructor(
    private readonly box: Sandbox,
    rootRegion: string,
  ) {
    this.authority = new TestAuthority(rootRegion);
  }

  /** Makes a node without starting it. A second node of a region shares the first one's stores, unless `data` is given. */
  create(region: string, flags: string[] = [], data = this.box.path(`region-${region}`)) {
    const { path } = this.authority.write(this.box.path(`${region}-${this.nodes.length}.pem`), region);
    const seeds = this.nodes.slice(0, 1).flatMap(({ peerAddress }) => ['--seed', peerAddress]);
    const own = ['--peer-cert', path, '--peer-listen', '127.0.0.1:0', '--advertise', 'http://127.0.0.1:0'];
    const node = new RegionNode(this.box, region, data, [...own, ...seeds, ...flags]);
    this.nodes.push(node);
    return node;
  }

  /** Resolves when each of `nodes` reaches the regions of all the others. */
  async connected(nodes = this.nodes) {
    for (const node of nodes)
      for (const { region } of nodes)
        if (region !== node.region)
          await expect.poll(() => node.metric('git_dht_region_up', `"${region}"`)).toBe(1);
  }
}

/** Starts one node for each region, with its flags, and waits until they all reach each other. */
export async function startRegions<Name extends string>(box: Sandbox, regions: Record<Name, string[]>) {
  const [[rootRegion, rootFlags], ...others] = Object.entries<string[]>(regions);
  const federation = new TestFederation(box, rootRegion);
  await federation.create(rootRegion, rootFlags).start();
  await Promise.all(others.map(([region, flags]) => federation.create(region, flags).start()));
  await federation.connected();
  const byName = Object.fromEntries(federation.nodes.map((node) => [node.region, node]));
  return { federation, ...(byName as Record<Name, RegionNode>) };
}
