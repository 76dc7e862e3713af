// A federation of the built nodes on a network of regions.
import { splitToken, websocketClient } from '../cluster/faults/clients.ts';
import { until, untilItWorks } from '../cluster/servers.ts';
import { TestAuthority } from '../support/federation-certificates.ts';
import { NodeProcess } from '../support/node-process.ts';
import type { Sandbox } from '../support/sandbox.ts';
import { RegionNetwork, type Host } from './network.ts';

/** The first is the root. */
export const REGIONS = ['eu', 'us', 'asia'];
export const [ROOT, DOUBLED] = REGIONS;
export const PROJECT = 'team/project';
const HTTP_PORT = 7410;
const PEER_PORT = 7411;

export interface FederationOptions {
  /** Given to every node. */
  flags?: string[];
  /** Gives the region `DOUBLED` two nodes, which share a data folder unless it has `stores`. */
  doubled?: boolean;
  /** The flags that name a region's stores, if those are not embedded. They are asked for once. */
  stores?: Record<string, (host: Host) => Promise<string[]>>;
}

export interface RegionNode {
  region: string;
  host: Host;
  process: NodeProcess;
  /** A repository's URL for the test's own process, with the token. It enters the network in the node's region. */
  repo(name?: string): string;
  /** The same for a program on one of the network's hosts. */
  innerRepo(name?: string): string;
}

export type Federation = Awaited<ReturnType<typeof startFederation>>;

/** Resolves once every node has the root's token. Each node knows one seed, which is the root's node. */
export async function startFederation(box: Sandbox, options: FederationOptions = {}) {
  const network = await RegionNetwork.start(box, REGIONS);
  const stores: Record<string, string[]> = {};
  for (const region of REGIONS)
    stores[region] = (await options.stores?.[region]?.(network.host(region))) ?? [];
  const tokenFlags = ['--data', `data-${ROOT}`, ...stores[ROOT], 'Test', 'admin:*'];
  const made = await network.host(ROOT).box.run('.', 'git-dht-node', ['token', 'create', ...tokenFlags]);
  if (made.status !== 0) throw new Error(made.stderr);
  const token = made.stdout.trim();
  const authority = new TestAuthority(ROOT);

  const hosts = REGIONS.map((region) => network.host(region));
  if (options.doubled) hosts.push(await network.addHost(DOUBLED));

  async function startNode(host: Host, seeds: string[]): Promise<RegionNode> {
    const { region, address } = host;
    const url = `http://${address}:${HTTP_PORT}`;
    const certificate = box.path(`${address}.cert`);
    authority.write(certificate, region);
    const process = new NodeProcess(box, box.path(`data-${stores[region].length > 0 ? address : region}`), [
      ...['--advertise', url, '--peer-cert', certificate, '--peer-listen', `${address}:${PEER_PORT}`],
      ...seeds.flatMap((seed) => ['--seed', seed]),
      ...stores[region],
      ...(options.flags ?? []),
    ]);
    await Object.assign(process, { url, launcher: host.launcher }).start();
    const repoAt =
      (origin: string) =>
      (name = PROJECT) =>
        `${origin.replace('//', `//test:${token}@`)}/${name}.git`;
    return { region, host, process, repo: repoAt(await host.reach(url)), innerRepo: repoAt(url) };
  }
  const first = await startNode(hosts[0], []);
  const others = hosts.slice(1).map((host) => startNode(host, [first.process.peerAddress]));
  const nodes = [first, ...(await Promise.all(others))];

  const wire = websocketClient(box);
  const nodesOf = (region: string) => nodes.filter((node) => node.region === region);
  /** Makes one call of the wire protocol in a region. */
  const ask = (region: string, request: object, name?: string) =>
    wire.ask(nodesOf(region)[0].repo(name), request);
  /** Waits until a node has the root's token, and reaches every region. */
  const joined = (node: RegionNode) =>
    untilItWorks(async () => {
      const { placement } = await wire.ask(node.repo(), { placement: {} });
      if (placement.regions.filter(({ problem }) => !problem).length < REGIONS.length)
        throw new Error(`${node.region} does not reach every region: ${JSON.stringify(placement)}`);
    }, 60);
  await Promise.all(nodes.map(joined));

  /** How many calls a region's node has made to other regions. Pings are not counted. */
  async function callsOf(region: string) {
    const url = new URL('/-/metrics', splitToken(nodesOf(region)[0].repo()).url);
    const text = await (await fetch(url, { headers: { authorization: `Bearer ${token}` } })).text();
    const samples = [...text.matchAll(/^git_dht_peer_calls_total\{.*\} (.*)/gm)];
    return samples.reduce((sum, [, value]) => sum + Number(value), 0);
  }

  /** Waits until a region has a whole replica of the home's present version. */
  const caughtUp = (region: string) =>
    until(
      `${region} has caught up`,
      async () => {
        const { regions } = (await ask(region, { placement: {} })).placement;
        return regions.some((copy) => copy.region === region && copy.role === 'replica' && copy.lag === 0);
      },
      900,
    );

  /** How long `work` takes, the bytes between any regions meanwhile, and the calls that `region` makes for it. */
  async function cost(region: string, work: () => Promise<unknown>) {
    const before = { calls: await callsOf(region), bytes: await network.bytes(), time: performance.now() };
    await work();
    const ms = performance.now() - before.time;
    return {
      ms,
      bytes: (await network.bytes()) - before.bytes,
      calls: (await callsOf(region)) - before.calls,
    };
  }

  return { network, nodes, nodesOf, ask, joined, caughtUp, cost };
}
