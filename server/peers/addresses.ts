// The multiaddrs at which peers listen.
import type { Connection } from '@libp2p/interface';
import { multiaddr } from '@multiformats/multiaddr';
import { isIP } from 'node:net';

export const MAX_ADDRESSES = 8;

const PEER_ADDRESS =
  /^(\/(?:ip4|ip6|dns|dns4|dns6)\/[\w.:-]{1,253}\/tcp\/[1-9]\d{0,4})(?:\/p2p\/\w{1,100})?$/;

export interface HostPort {
  host: string;
  port: number;
}

export function toPeerAddress({ host, port }: HostPort): string {
  return `/${isIP(host) ? `ip${isIP(host)}` : 'dns'}/${host}/tcp/${port}`;
}

/** libp2p has a later release of the package that defines this type, and accepts the objects of ours. */
export function toLibp2pAddress(text: string): Connection['remoteAddr'] {
  return multiaddr(text) as Connection['remoteAddr'];
}

/** Whether `text` is a host and a TCP port, with or without a peer id. A node dials no other kind of address. */
export function isPeerAddress(text: string): boolean {
  try {
    return PEER_ADDRESS.test(text) && multiaddr(text).bytes.length > 0;
  } catch {
    return false;
  }
}

/** The first few distinct peer addresses among `texts`, without their peer ids. */
export function usableAddresses(texts: readonly string[]): string[] {
  const usable = texts.slice(0, 4 * MAX_ADDRESSES).filter(isPeerAddress);
  return [...new Set(usable.map((text) => text.replace(PEER_ADDRESS, '$1')))].slice(0, MAX_ADDRESSES);
}

/**
 * The addresses that a node gives its peers, from those that its listener has. A host name stays a name. Loopback and
 * link-local addresses mean nothing to another machine, so they are given only if there is no other.
 */
export function announcedAddresses(listening: string[], listen: HostPort, advertise?: HostPort): string[] {
  if (advertise) return [toPeerAddress(advertise)];
  const all = usableAddresses(listening);
  if (all.length > 0 && !isIP(listen.host))
    return [toPeerAddress({ host: listen.host, port: Number(all[0].split('/')[4]) })];
  const routable = all.filter((address) => !/^\/ip4\/(127|169\.254)\.|^\/ip6\/(::1\/|fe80:)/.test(address));
  return routable.length > 0 ? routable : all;
}
