// Runs overlays for peer-processes.ts, which calls these functions through the process's IPC channel.
import { generateKeyPairSync } from 'node:crypto';
import { once } from 'node:events';
import { mkdirSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import pino from 'pino';
import { findLanNodes } from '../../platform/lan.ts';
import { LmdbMetadataStore } from '../../server/backend/lmdb/metadata-store.ts';
import { peerSettings, type PeerFlags } from '../../server/cli/peer-flags.ts';
import type { Network } from '../../server/peers/network.ts';
import { locatorOf, rawPublicKey } from '../../shared/identity/proof.ts';

const overlays = new Map<string, Network>();
const deadline = () => AbortSignal.timeout(30_000);

async function timed<T>(work: () => Promise<T>) {
  const start = performance.now();
  return { ...(await work()), ms: performance.now() - start };
}

const calls = {
  async start(flags: PeerFlags, folder: string, httpAddress: string) {
    mkdirSync(folder);
    const key = generateKeyPairSync('ed25519').privateKey;
    const meta = await LmdbMetadataStore.open(folder);
    const context = { key, meta, httpAddress, log: pino({ level: 'error' }) };
    const overlay = (await (await peerSettings(flags)).start(context)) as Network;
    overlay.onStream(({ stream }) => stream.on('end', () => stream.end('received')).resume());
    const locator = locatorOf(rawPublicKey(key));
    overlays.set(locator, overlay);
    return { locator, address: overlay.address };
  },

  announce: (locator: string, name: string) => overlays.get(locator).announce(name),
  async untilJoined(locator: string) {
    const { dht } = overlays.get(locator);
    while (dht.tableSize === 0 || dht.isJoining) await sleep(50);
  },
  peers: (locator: string) => overlays.get(locator).peers(),
  disconnect: (locator: string, other: string) => overlays.get(locator).disconnect(other),
  isSettled: () => [...overlays.values()].every(({ announcer }) => announcer.isSettled),
  findLanNodes: (authority: Uint8Array) => findLanNodes(authority, deadline()),

  /** Asks Kademlia alone, without the caches and the seed, until it names `wanted` with an address. */
  askDht: (locator: string, topic: string, wanted: string) =>
    timed(async () => {
      for await (const { key, addresses, hops } of overlays.get(locator).dht.findProviders(topic, deadline()))
        if (locatorOf(key) === wanted && addresses.length > 0) return { found: true, hops };
      return { found: false };
    }),

  findHolder: (locator: string, name: string) =>
    timed(async () => {
      for await (const holder of overlays.get(locator).findHolders(name, deadline())) return { holder };
      return {};
    }),

  /** Opens a stream, sends so many MiB, and waits for the peer's answer. */
  send: (locator: string, to: string, mib: number) =>
    timed(async () => {
      const { stream } = await overlays.get(locator).open(to, deadline());
      for (let sent = 0; sent < mib; sent++)
        if (!stream.write(Buffer.alloc(2 ** 20, sent))) await once(stream, 'drain');
      return { answer: (await stream.end().toArray()).join('') };
    }),
};

export type Calls = typeof calls;

process.on('disconnect', () => process.exit());
process.on('message', async ([id, name, args]) => {
  try {
    process.send({ id, result: await calls[name](...args) });
  } catch (error) {
    process.send({ id, error: error.stack });
  }
});
