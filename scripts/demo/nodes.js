// Starts the servers of the demonstration: one node, or an authority and a node for each region.
import { once } from 'node:events';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { setTimeout as delay } from 'node:timers/promises';
import { CHECKOUT } from '../checkout.js';
import { SIGNAL_GRACE_MS } from './processes.js';

const GIT_DHT_NODE = join(CHECKOUT, 'dist', 'bin', 'git-dht-node');
const LISTENING = /^listening on (\S+)$/;
const PEERING = /^peering at (\S+\/tcp\/(\d+)\S*)$/;
const JOIN_TIMEOUT_MS = 60_000;
const JOIN_RETRY_MS = 200;
/** The simulated round trip between two regions. */
export const DELAY_MS = 80;

/** Returns the options with which Node delays a program's connections, except those to `nearUrl`. */
export function delayOptions(nearUrl) {
  const near = nearUrl ? new URL(nearUrl).port : '';
  return ['--import', new URL(`delay.js?ms=${DELAY_MS}&near=${near}`, import.meta.url).href];
}

export async function startNode(processes, folder) {
  const serve = [GIT_DHT_NODE, 'serve', '--listen', '127.0.0.1:0', '--data', join(folder, 'node')];
  const { matches, exited } = await processes.serve('the node', serve, [LISTENING]);
  return { url: matches[0][1], exited };
}

/** The one node of a region. It keeps its ports and its data when it is started again. */
class Region {
  url = 'http://127.0.0.1:0';
  /** The multiaddr that the other regions take as a seed, once the node has started. */
  address;
  pid;
  #peerPort = 0;
  #exited;
  #processes;
  #data;

  constructor(processes, folder, name) {
    this.name = name;
    this.certificate = join(folder, `${name}.cert`);
    this.#processes = processes;
    this.#data = join(folder, name);
  }

  async start(regions) {
    const seeds = regions.filter((other) => other !== this && other.address);
    const serve = [
      ['serve', '--data', this.#data, '--listen', new URL(this.url).host, '--advertise', this.url],
      ['--peer-cert', this.certificate, '--peer-listen', `127.0.0.1:${this.#peerPort}`],
      seeds.flatMap(({ address }) => ['--seed', address]),
    ].flat();
    const args = [...delayOptions(), GIT_DHT_NODE, ...serve];
    const node = await this.#processes.serve(`the region ${this.name}`, args, [LISTENING, PEERING]);
    const [listening, peering] = node.matches;
    this.url = listening[1];
    this.address = peering[1];
    this.#peerPort = peering[2];
    this.pid = node.pid;
    this.#exited = node.exited;
  }

  /** Offers to start the node again whenever it has stopped. It ends only by throwing. */
  async keepRunning(regions) {
    const { signal } = this.#processes;
    for (;;) {
      const { message, crashed } = await this.#exited;
      await delay(SIGNAL_GRACE_MS, undefined, { signal });
      if (crashed) throw new Error(message);
      console.log(`The region ${this.name} has stopped. Press Enter here to start it again.`);
      const input = createInterface({ input: process.stdin, terminal: false, signal });
      await once(input, 'line', { signal });
      input.close();
      await this.start(regions);
      console.log(`The region ${this.name} is running again, as process ${this.pid}.`);
    }
  }

  /** Reads a repository here, which makes a replica. It tries again while the region is still joining the others. */
  async read(path) {
    const deadline = Date.now() + JOIN_TIMEOUT_MS;
    for (;;) {
      const { ok, errors } = await this.#processes.run('git', ['ls-remote', `${this.url}/${path}`, 'HEAD']);
      if (ok) return;
      if (Date.now() > deadline) throw new Error(`cannot read the repository in ${this.name}\n${errors}`);
      await delay(JOIN_RETRY_MS);
    }
  }
}

/** Starts a federation whose root is the first region. Each region has those before it as its seeds. */
export async function startRegions(processes, folder, names) {
  const authority = join(folder, 'authority');
  const ca = async (...args) => {
    const { ok, errors } = await processes.run(process.execPath, [GIT_DHT_NODE, 'ca', ...args]);
    if (!ok) throw new Error(`git-dht-node ca ${args[0]} failed\n${errors}`);
  };
  console.log(`Starting the regions ${new Intl.ListFormat('en-GB').format(names)}...`);
  await ca('create', '--out', authority, '--root-region', names[0]);
  const regions = names.map((name) => new Region(processes, folder, name));
  for (const region of regions) {
    await ca('issue', '--ca', authority, '--region', region.name, '--out', region.certificate);
    await region.start(regions);
  }
  return regions;
}
