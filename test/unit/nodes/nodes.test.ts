import { expect, test } from 'vitest';
import { toMultiaddr, toOrigin } from '../../../shared/identity/address.ts';
import { rankNodes, warmNodes } from '../../../shared/identity/rendezvous.ts';

test.each([
  ['http://127.0.0.1:7410', '/ip4/127.0.0.1/tcp/7410/http'],
  ['https://git.example.com', '/dns/git.example.com/tcp/443/tls/http'],
  ['http://[::1]', '/ip6/::1/tcp/80/http'],
])('%s is %s', (url, address) => {
  expect(toMultiaddr(new URL(url))).toBe(address);
  expect(toOrigin(address).origin).toBe(url);
});

test.each([
  '',
  '/ip4/1.2.3.4',
  '/ip4/1.2.3.4/udp/1/http',
  '/ip4/1.2.3.4/tcp/1',
  '/dns/a@b/tcp/1/http',
  'junk',
])('"%s" is no origin', (address) =>
  expect(() => toOrigin(address)).toThrow('not the address of an HTTP server'),
);

test('repositories spread over the nodes, and only those of a lost node move', () => {
  const nodes = [...'abcde'].map((locator, at) => ({ locator, region: at < 4 ? 'north' : 'south' }));
  const firsts = new Map();
  for (let count = 0; count < 1000; count++) {
    const name = `team/${count}`;
    const ranked = rankNodes(nodes, name);
    firsts.set(ranked[0], (firsts.get(ranked[0]) ?? 0) + 1);
    expect(rankNodes(nodes.slice(1).reverse(), name)).toEqual(ranked.filter((node) => node !== nodes[0]));
    const regions = warmNodes(nodes, name).map(({ region }) => region);
    expect(regions.sort()).toEqual(['north', 'north', 'south']);
  }
  expect(Math.min(...nodes.map((node) => firsts.get(node)))).toBeGreaterThan(150);
});
