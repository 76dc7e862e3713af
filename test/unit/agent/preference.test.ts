import { expect, test } from 'vitest';
import { prefer } from '../../../agent/remote/preference.ts';
import { NodeTable } from '../../../agent/remote/node-table.ts';
import { toMultiaddr } from '../../../shared/identity/address.ts';
import { rankNodes } from '../../../shared/identity/rendezvous.ts';

const NAME = 'team/project';

/** Nodes in the order of their rendezvous rank, with these latencies. */
function ranked(region: string, ...latencies: (number | undefined)[]) {
  const nodes = latencies.map((_, at) => ({ locator: `${region}${at}`, region }));
  return rankNodes(nodes, NAME).map((node, at) => ({ ...node, latencyMs: latencies[at] }));
}

test('among near nodes the warm ones are equals, whichever is a little quicker', () => {
  const nodes = ranked('here', 6, 4, 1, 2);
  expect(prefer(nodes.toReversed(), nodes, NAME)).toEqual({ order: nodes, equals: nodes.slice(0, 2) });
});

test('a near cold node beats a far warm one, and the far ones follow by distance', () => {
  const nodes = ranked('here', 200, 90, 3, undefined);
  const [farthest, far, near, unmeasured] = nodes;
  expect(prefer(nodes, nodes, NAME)).toEqual({ order: [near, far, farthest, unmeasured], equals: [near] });
});

test('the warm nodes of a far region are no equals of those nearby', () => {
  const [here, there] = [ranked('here', 20, 35, 20), ranked('there', 150, 150)];
  expect(prefer([...there, ...here], [...there, ...here], NAME).equals).toEqual(here.slice(0, 2));
});

test('a node that only this agent cannot reach makes no other node warm', () => {
  const nodes = ranked('here', 1, 1, 1, 1);
  expect(prefer(nodes.slice(1), nodes, NAME).equals).toEqual([nodes[1]]);
  expect(prefer(nodes.slice(2), nodes, NAME).equals).toEqual(nodes.slice(2));
});

test('an https host never leads to a plain http node, nor any host to an address that is none', () => {
  const addresses = ['http://127.0.0.1:1', 'https://127.0.0.1:2'].map((url) => toMultiaddr(new URL(url)));
  const nodes = [...addresses, '', 'nonsense'].map((address) => ({ locator: address, address }));
  const origins = (seed: string) =>
    new NodeTable(seed, { read: () => nodes }).nodes.map(({ origin }) => origin);
  expect(origins('https://127.0.0.1:3')).toEqual(['https://127.0.0.1:2']);
  expect(origins('http://127.0.0.1:3')).toEqual(['http://127.0.0.1:1', 'https://127.0.0.1:2']);
});
