// Kademlia's operations, in terms of topics.
import type { PeerInfo } from '@libp2p/interface';
import { DhtError } from '../../shared/errors.ts';
import { usableAddresses } from './addresses.ts';
import type { Hint } from './contacts.ts';
import type { Dht, Host } from './host.ts';
import { publicKeyOf } from './keys.ts';
import { dhtKey } from './topics.ts';

const QUERY_TIMEOUT_MS = 20_000;

/** libp2p has a later release of the package that defines the type of a key. */
const keyOf = (topic: string): Parameters<Dht['provide']>[0] => dhtKey(topic) as never;

export async function findNeighbours(host: Host): Promise<void> {
  const signal = AbortSignal.timeout(QUERY_TIMEOUT_MS);
  for await (const event of host.services.dht.getClosestPeers(host.peerId.toMultihash().bytes, { signal }))
    if (event.name === 'FINAL_PEER') break;
}

export async function provide(host: Host, topic: string): Promise<void> {
  let isStored = false;
  const signal = AbortSignal.timeout(QUERY_TIMEOUT_MS);
  for await (const event of host.services.dht.provide(keyOf(topic), { signal }))
    isStored ||= event.name === 'PEER_RESPONSE' && event.messageName === 'ADD_PROVIDER';
  if (!isStored) throw new DhtError('unreachable', 'no peer has taken the record');
}

export function stopProviding(host: Host, topic: string): Promise<void> {
  return host.services.dht.cancelReprovide(keyOf(topic));
}

/** A node that provides a topic. */
export interface Provider extends Hint {
  /** The length of the chain of peers that led to the record. It is 0 for a record that this node holds. */
  hops: number;
}

/** Yields providers as the answers arrive. One may come again, with the addresses that another peer has for it. */
export async function* findProviders(
  host: Host,
  topic: string,
  signal: AbortSignal,
): AsyncGenerator<Provider> {
  const hops = new Map([[host.peerId.toString(), 0]]);
  for await (const event of host.services.dht.findProviders(keyOf(topic), { signal })) {
    if (event.name === 'DIAL_PEER' && !hops.has(event.peer.toString())) hops.set(event.peer.toString(), 1);
    if (event.name !== 'PEER_RESPONSE') continue;
    const distance = hops.get(event.from.toString()) ?? 1;
    for (const { id } of event.closer) if (!hops.has(id.toString())) hops.set(id.toString(), distance + 1);
    for (const provider of event.providers) yield { ...hintOf(provider), hops: distance };
  }
}

function hintOf({ id, multiaddrs }: PeerInfo): Hint {
  return { key: publicKeyOf(id), addresses: usableAddresses(multiaddrs.map(String)) };
}
