// Nothing here opens a socket or resolves a name.
import { expect, test } from 'vitest';
import { isListedName, parseHookHost, refusedKind } from '../../../server/hooks/hook-hosts.ts';

const listing = (...entries) => entries.map(parseHookHost);

const REFUSED = {
  loopback: '127.0.0.1 127.255.255.254 ::1',
  private: '10.0.0.1 172.16.0.0 172.31.255.255 192.168.1.1 fc00::1 fd00:ec2::254 fec0::1',
  'link-local': '169.254.169.254 fe80::1 fe80::1%eth0',
  'carrier-grade NAT': '100.64.0.0 100.127.255.255',
  multicast: '224.0.0.1 239.255.255.255 ff02::1',
  reserved:
    '0.0.0.0 0.1.2.3 255.255.255.255 240.0.0.1 192.0.0.192 198.18.0.1 168.63.129.16 :: ::7f00:1 ::ffff:0:7f00:1 ' +
    '64:ff9b:1::808:808 2001::1 2001:db8::1 100::1 4000::1',
  malformed: '127.1 2130706433 example.com',
};
const PUBLIC = '9.255.255.255 11.0.0.0 172.15.255.255 172.32.0.0 100.63.255.255 100.128.0.0 2600::1'.split(
  ' ',
);

/** The IPv6 addresses that lead to an IPv4 address: mapped, NAT64 and 6to4. */
function formsOf(address) {
  if (address.includes(':')) return [address];
  const hex = Buffer.from(address.split('.').map(Number)).toString('hex').replace(/..../, '$&:');
  return [address, `::ffff:${address}`, `::ffff:${hex}`, `64:ff9b::${hex}`, `2002:${hex}::1`];
}

test.each(Object.entries(REFUSED))('%s addresses are refused in every form', (kind, addresses) => {
  for (const address of addresses.split(' ').flatMap((each) => (kind === 'malformed' ? each : formsOf(each))))
    expect(refusedKind([], address), address).toBe(kind);
});

test('public addresses are allowed in every form', () => {
  for (const address of PUBLIC.flatMap(formsOf)) expect(refusedKind([], address), address).toBeUndefined();
});

test('a listed address or range allows itself and nothing more', () => {
  const hosts = listing('127.0.0.1', '10.1.0.0/16', '[fd00::]/8', '::ffff:192.168.0.0/120', 'ci.lan');
  for (const address of ['127.0.0.1', '::ffff:127.0.0.1', '10.1.255.255', 'fd12::1', '192.168.0.255'])
    expect(refusedKind(hosts, address), address).toBeUndefined();
  for (const address of ['127.0.0.2', '::1', '64:ff9b::7f00:1', '10.2.0.0', 'fc00::1', '192.168.1.0'])
    expect(refusedKind(hosts, address), address).toBeDefined();
});

test('a name matches whole labels, in any case and with or without the final dot', () => {
  const hosts = listing('CI.lan.', '*.corp.example', 'bücher.lan', '10.0.0.1');
  for (const name of ['ci.lan', 'ci.lan.', 'a.corp.example', 'a.b.corp.example', 'xn--bcher-kva.lan'])
    expect(isListedName(hosts, name), name).toBe(true);
  for (const name of ['xci.lan', 'ci.lan.example', 'corp.example', 'acorp.example', '10.0.0.1.example'])
    expect(isListedName(hosts, name), name).toBe(false);
  expect(isListedName(listing('*'), '10.0.0.1')).toBe(true);
});

test('an entry that might allow more than it seems to is refused', () => {
  const entries =
    '10.* *corp.example ci.*.lan *.1 127.1 10.0.0/8 10.0.0.0/33 ::/129 ci.lan:80 http://ci.lan a/b .lan';
  for (const entry of entries.split(' ')) expect(parseHookHost(entry), entry).toBeUndefined();
});
