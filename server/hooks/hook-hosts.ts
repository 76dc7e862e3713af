// Decides which addresses a hook may call. Whoever administers one repository chooses its endpoints, and must not reach
// the node's own machine or network through them, so only public addresses are allowed unless the operator lists more.
import ipaddr from 'ipaddr.js';
import { isIP } from 'node:net';
import { domainToASCII } from 'node:url';
import { matchesWildcard } from '../../shared/wildcard.ts';

type Address = ipaddr.IPv4 | ipaddr.IPv6;

/** One entry of `--hook-hosts`: a pattern of names, or a range of addresses. */
export type HookHost = { name: string } | { range: [Address, number] };

const GLOBAL_UNICAST = ipaddr.IPv6.parseCIDR('2000::/3');
const NAT64 = ipaddr.IPv6.parseCIDR('64:ff9b::/96');
/** Azure serves a machine's own configuration at this address, although it lies in a public range. */
const AZURE_PLATFORM = '168.63.129.16';
const KINDS: Record<string, string> = {
  loopback: 'loopback',
  private: 'private',
  uniqueLocal: 'private',
  deprecatedSiteLocal: 'private',
  linkLocal: 'link-local',
  carrierGradeNat: 'carrier-grade NAT',
  multicast: 'multicast',
};

/** Parses a name, `*.DOMAIN`, `*`, an address or a CIDR range. Returns nothing if `text` is none of these. */
export function parseHookHost(text: string): HookHost | undefined {
  const [, written = '', bits] = /^\[?([^\]/%]+)\]?(?:\/(\d{1,3}))?$/.exec(text) ?? [];
  if (isIP(written)) {
    const width = isIP(written) === 4 ? 32 : 128;
    const hostBits = width - Number(bits ?? width);
    const address = ipaddr.process(written);
    const prefix = (address.kind() === 'ipv4' ? 32 : 128) - hostBits;
    return hostBits >= 0 && prefix >= 0 ? { range: [address, prefix] } : undefined;
  }
  if (text === '*') return { name: text };
  const [, wildcard = '', domain = ''] = /^(\*\.)?([^\s/\\:@?#]+?)\.?$/.exec(text) ?? [];
  const name = domainToASCII(domain);
  // A URL reads a name such as "127.1" as an address.
  return /^[\w-]+(\.[\w-]+)*$/.test(name) && !isIP(name) ? { name: wildcard + name } : undefined;
}

/** Whether the operator has listed the host of a URL by its name, which allows whatever address it has. */
export function isListedName(hosts: readonly HookHost[], host: string): boolean {
  return hosts.some((each) => 'name' in each && matchesWildcard(each.name, host.replace(/\.$/, '')));
}

/** If a hook may not dial `text`, this returns the kind of address that it is, such as "loopback". */
export function refusedKind(hosts: readonly HookHost[], text: string): string | undefined {
  const bare = text.replace(/%.*/, '');
  if (!isIP(bare)) return 'malformed';
  // An IPv4-mapped address is dialled as the IPv4 address in it.
  const address = ipaddr.process(bare);
  const isListed = hosts.some(
    (each) => 'range' in each && each.range[0].kind() === address.kind() && address.match(each.range),
  );
  return isListed ? undefined : kindUnlessPublic(address);
}

function kindUnlessPublic(address: Address): string | undefined {
  const range = address.range();
  if (address instanceof ipaddr.IPv6) {
    // A gateway passes these on to the IPv4 address in them.
    const at = address.match(NAT64) ? 12 : range === '6to4' ? 2 : 0;
    if (at) return kindUnlessPublic(new ipaddr.IPv4(address.toByteArray().slice(at, at + 4)));
    if (range === 'unicast' && address.match(GLOBAL_UNICAST)) return undefined;
  } else if (range === 'unicast' && address.toString() !== AZURE_PLATFORM) return undefined;
  return KINDS[range] ?? 'reserved';
}
