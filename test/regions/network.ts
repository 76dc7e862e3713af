// Regions as network namespaces, with a delay between any two. It needs Linux, root, python3, iproute2 and nsenter.
// Nothing in a region can reach the machine's own network, and that network is not changed.
import { spawn } from 'node:child_process';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import type { Sandbox } from '../support/sandbox.ts';

export const ROUND_TRIP_MS = 80;

type Ask = <T = string>(method: string, ...args: unknown[]) => Promise<T>;

/** One address on a region's LAN. Any number of processes can run on it. */
export class Host {
  /** A command with these words before it runs on this host, and keeps its process id. */
  readonly launcher: string[];
  /** The test's sandbox, except that its `run` and `git`, and so an agent that they start, run on this host. */
  readonly box: Sandbox;

  constructor(
    outside: Sandbox,
    private readonly ask: Ask,
    readonly region: string,
    readonly address: string,
    namespace: string,
  ) {
    this.launcher = ['nsenter', `--net=${namespace}`];
    this.box = Object.create(outside);
    this.box.run = (cwd, command, args, options) =>
      outside.run.call(this.box, cwd, ...this.command(command, args), options);
    this.box.quickGit = this.box.tryGit;
  }

  /** The first two arguments of a `spawn` that runs a program on this host. */
  command(program: string, args: string[]): [string, string[]] {
    return [this.launcher[0], [...this.launcher.slice(1), program, ...args]];
  }

  /**
   * The test's own process is in no region. This returns a URL on its loopback that leads to `url` as if it were on
   * this host. The client must speak first. If nothing listens at `url`, its connection is then closed.
   */
  async reach(url: string) {
    const { protocol, hostname, port, origin } = new URL(url);
    const entrance = await this.ask('forward', this.address, hostname, Number(port || 80));
    return `${protocol}//127.0.0.1:${entrance}${url.slice(origin.length)}`;
  }
}

/** Each region is a LAN of its own, 10.N.0.0/24, and multicast stays inside it. */
export class RegionNetwork {
  private readonly hosts = new Map<string, Host[]>();
  private readonly cuts = new Set<string[][]>();
  private lastHost = 1;

  private constructor(
    private readonly box: Sandbox,
    readonly regions: string[],
    private readonly ask: Ask,
  ) {}

  /** The network and every process in it end with the sandbox, or with this process if that crashes. */
  static async start(box: Sandbox, regions: string[], roundTripMs = ROUND_TRIP_MS) {
    const network = new RegionNetwork(box, regions, startRouter(box, roundTripMs / 2));
    for (const region of regions) {
      network.hosts.set(region, []);
      network.keep(region, 1, await network.ask('add_region', network.numberOf(region)));
    }
    return network;
  }

  /** The host that every region has from the start. */
  host(region: string) {
    return this.hosts.get(region)[0];
  }

  async addHost(region: string) {
    const number = ++this.lastHost;
    return this.keep(region, number, await this.ask('add_host', this.numberOf(region), number));
  }

  /** Silently drops every packet from one region to another, but not the other way. Returns how to heal that. */
  cutOneWay(from: string, to: string) {
    return this.dropLinks([[from, to]]);
  }

  /** The same both ways, between a region and each of `others`. */
  cut(region: string, others = this.regions.filter((other) => other !== region)) {
    return this.dropLinks(
      others.flatMap((other) => [
        [region, other],
        [other, region],
      ]),
    );
  }

  /** The bytes of IP packets that have arrived so far, on one link or on all. */
  async bytes({ from, to }: { from?: string; to?: string } = {}) {
    const matches = (number: number, region?: string) => !region || this.numberOf(region) === number;
    const links = await this.ask<number[][]>('count');
    return links
      .filter(([source, sink]) => matches(source, from) && matches(sink, to))
      .reduce((sum, [, , size]) => sum + size, 0);
  }

  private async dropLinks(links: string[][]) {
    const apply = async () => {
      const numbers = [...this.cuts].flat().map((link) => link.map((region) => this.numberOf(region)));
      await this.ask('drop', numbers);
    };
    this.cuts.add(links);
    await apply();
    return async () => {
      this.cuts.delete(links);
      await apply();
    };
  }

  private keep(region: string, number: number, namespace: string) {
    const host = new Host(this.box, this.ask, region, `10.${this.numberOf(region)}.0.${number}`, namespace);
    this.hosts.get(region).push(host);
    return host;
  }

  private numberOf(region: string) {
    if (!this.regions.includes(region)) throw new Error(`the network has no region named ${region}`);
    return this.regions.indexOf(region) + 1;
  }
}

function startRouter(box: Sandbox, delayMs: number): Ask {
  // It has a process group of its own, so that it outlives a Ctrl-C and cleans up.
  const router = spawn('python3', [join(import.meta.dirname, 'router.py'), String(delayMs)], {
    detached: true,
  });
  let log = '';
  router.on('error', (error) => (log += error.message));
  router.stderr.on('data', (data) => (log += data));
  router.stdin.on('error', () => {});
  const closed = new Promise((resolve) => router.on('close', resolve));
  box.defer(() => {
    router.stdin.end();
    return closed;
  });
  const answers = createInterface(router.stdout)[Symbol.asyncIterator]();
  return async (...request) => {
    router.stdin.write(`${JSON.stringify(request)}\n`);
    const { value } = await answers.next();
    const { result, error } = value
      ? JSON.parse(value)
      : await closed.then(() => ({ error: log || 'it ended' }));
    if (error) throw new Error(`the router, which needs root, python3 and iproute2, failed: ${error}`);
    return result;
  };
}
