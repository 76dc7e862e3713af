import { expect, test } from 'vitest';
import { drawRegions } from '../../../agent/cli/regions.ts';
import { copyFacts } from '../../../agent/commands/region-text.ts';
import { lagState } from '../../../agent/commands/status-text.ts';
import { readHealth } from '../../../agent/inspect/health.ts';
import { RegionChoice } from '../../../agent/remote/region-choice.ts';
import { wire } from '../../../shared/rpc/messages.ts';

const regions = (latencies: Record<string, number>) =>
  Object.entries(latencies).map(([name, latencyMs]) => ({ name, latencyMs }));
const names = (list: { name: string }[]) => list.map(({ name }) => name).join(' ');

function choiceWith(...holders: string[]) {
  const choice = new RegionChoice();
  choice.setHolders(holders.map((name) => ({ name, holds: true })));
  return choice;
}

test('the region in use is left only for one that is clearly nearer', () => {
  const choice = choiceWith('eu', 'us');
  expect(names(choice.rank(regions({ eu: 70, us: 40 }), 'eu'))).toBe('eu us');
  expect(names(choice.rank(regions({ eu: 71, us: 40 }), 'eu'))).toBe('us eu');
  expect(names(choice.rank(regions({ eu: 40, us: 70 }), 'us'))).toBe('us eu');
  expect(names(choice.rank(regions({ eu: Infinity, us: 1 }), 'eu'))).toBe('eu us');
});

test('a current region comes before a stale one, and one with a copy before a nearer one without', () => {
  const choice = choiceWith('failing', 'stale', 'far');
  choice.setFault('failing', 'failing');
  choice.setFault('stale', 'stale');
  const all = regions({ failing: 1, stale: 2, empty: 3, far: 200, emptier: 50 });
  const ranked = choice.rank(all, 'failing');
  expect(names(ranked)).toBe('far empty emptier stale failing');
  expect(names(choice.worthReading(all, ranked[0]))).toBe('failing stale empty');
});

test('no region is made to copy a repository that none has', () => {
  const all = regions({ eu: 200, us: 1 });
  expect(choiceWith().worthReading(all, all[0])).toEqual([]);
});

function report(home: object, replica: object) {
  const cursor = { epoch: 'one', version: 4 };
  const copies = [
    { region: 'us', role: 'replica', answering: true, cursor, bytes: 2048, latencyMs: 0, ...replica },
    { region: 'eu', role: 'home', root: true, ...home },
    { region: 'asia', role: 'none', latencyMs: 160, links: { us: 161 } },
  ];
  const nodes = [{ name: 'us-1', answering: true, appliedVersion: 4 }];
  const health = wire.Health.encode({ cursor, nodes, placement: { home: 'eu', regions: copies } }).finish();
  return readHealth('URL', wire.Health.decode(health), 2);
}

test('health draws the path through a replica to its home', () => {
  const home = { cursor: { version: 5 }, latencyMs: 80, links: { us: 82 } };
  const { state, version, placement, path } = report(home, { lag: 1, links: { eu: 80, asia: 160 } });
  expect([state, version]).toEqual(['healthy', 5]);
  expect(placement.links).toEqual([
    { from: 'asia', to: 'us', latencyMs: 160 },
    { from: 'eu', to: 'us', latencyMs: 80 },
  ]);
  expect(drawRegions(placement, path)).toEqual([
    'agent == 2.0 ms ==> us (replica)',
    '                    +-- 160 ms --- asia (no copy)',
    '                    +== 80 ms ===> eu (home)',
  ]);
});

test('with the home out of reach, health calls neither the replica nor its node up to date', () => {
  const { state, problems, placement, path, nodes } = report({ problem: 'silent for 5 s' }, {});
  expect([state, path.homeLatencyMs, lagState(nodes[0])]).toEqual(['degraded', undefined, 'may be stale']);
  expect(problems).toEqual([expect.stringContaining('The home region eu is out of reach (silent for 5 s)')]);
  expect(copyFacts(placement.regions[2])).toEqual(['replica', 'version 4', 'may be stale', '2.0 KiB']);
});
