import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { rankRoutes } from '../../../agent/remote/route.ts';
import { NodeTable } from '../../../agent/remote/node-table.ts';
import { toMultiaddr } from '../../../shared/identity/address.ts';
import { rankNodes } from '../../../shared/identity/rendezvous.ts';

const NAME = 'team/project';

/** Nodes in the order of their rendezvous rank, with these latencies. */
function ranked(region: string, ...latencies: (number | undefined)[]) {
  const nodes = latencies.map((_, at) => ({ locator: `${region}${at}`, region }));
  return rankNodes(nodes, NAME).map((node, at) => ({ ...node, latencyMs: latencies[at] }));
}

test('among near nodes the warm ones are preferred, whichever is a little quicker', () => {
  const nodes = ranked('here', 6, 4, 1, 2);
  expect(rankRoutes(nodes.toReversed(), nodes, NAME)).toEqual({ order: nodes, preferred: nodes.slice(0, 2) });
});

test('a near cold node beats a far warm one, and the far ones follow by distance', () => {
  const nodes = ranked('here', 200, 90, 3, undefined);
  const [farthest, far, near, unmeasured] = nodes;
  expect(rankRoutes(nodes, nodes, NAME)).toEqual({
    order: [near, far, farthest, unmeasured],
    preferred: [near],
  });
});

test('the warm nodes of a far region are not preferred along with those nearby', () => {
  const [here, there] = [ranked('here', 20, 35, 20), ranked('there', 150, 150)];
  expect(rankRoutes([...there, ...here], [...there, ...here], NAME).preferred).toEqual(here.slice(0, 2));
});

test('a node that only this agent cannot reach makes no other node warm', () => {
  const nodes = ranked('here', 1, 1, 1, 1);
  expect(rankRoutes(nodes.slice(1), nodes, NAME).preferred).toEqual([nodes[1]]);
  expect(rankRoutes(nodes.slice(2), nodes, NAME).preferred).toEqual(nodes.slice(2));
});

test('an https host never leads to a plain http node, nor any host to an address that is none', () => {
  const addresses = ['http://127.0.0.1:1', 'https://127.0.0.1:2'].map((url) => toMultiaddr(new URL(url)));
  const nodes = [...addresses, '', 'nonsense'].map((address) => ({
    locator: address,
    name: '',
    region: '',
    address,
  }));
  const folder = mkdtempSync(join(tmpdir(), 'node-table-'));
  onTestFinished(() => rmSync(folder, { recursive: true }));
  const origins = (seed: string) => {
    writeFileSync(join(folder, 'nodes.json'), JSON.stringify({ origin: seed, nodes }));
    return new NodeTable(seed, join(folder, 'nodes.json')).nodes.map(({ origin }) => origin);
  };
  expect(origins('https://127.0.0.1:3')).toEqual(['https://127.0.0.1:2']);
  expect(origins('http://127.0.0.1:3')).toEqual(['http://127.0.0.1:1', 'https://127.0.0.1:2']);
});
