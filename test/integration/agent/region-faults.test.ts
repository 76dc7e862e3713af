// How a connection answers what regions say, in orders that real nodes cannot be made to keep.
import { readFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { Connection } from '../../../agent/remote/connection.ts';
import { NodeTable } from '../../../agent/remote/node-table.ts';
import { request } from '../../../agent/remote/request.ts';
import { newExchange } from '../../../agent/transfer/exchange.ts';
import { sendPack } from '../../../agent/transfer/push/send-pack.ts';
import { DhtError } from '../../../shared/errors.ts';
import { TestAuthority } from '../../support/federation-certificates.ts';
import { sandbox } from '../../support/sandbox.ts';
import { scriptedRegions } from './scripted-region.ts';

/** The URL is that of the first region. */
async function setUp(latencies: Record<string, number>) {
  const box = sandbox();
  const regions = await scriptedRegions(box, new TestAuthority('eu'), ...Object.keys(latencies));
  for (const region of regions) region.latencyMs = latencies[region.name];
  const { url } = regions[0];
  const table = new NodeTable(url.origin, box.path('nodes.json'));
  box.defer(() => table.close());
  function connect(path = url.pathname, sharedTable = table) {
    const connection = new Connection(new URL(path, url), undefined, sharedTable);
    box.defer(() => connection.close());
    return connection;
  }
  const restarted = () => connect(undefined, new NodeTable(url.origin, box.path('nodes.json')));
  const saved = () => JSON.parse(readFileSync(box.path('nodes.json'), 'utf8'));
  return { regions, connect, restarted, saved, connection: connect() };
}

async function subscribed(connection: Connection, region: string) {
  connection.watch(() => {});
  await expect.poll(() => connection.live && connection.region).toBe(region);
}

const kinds = (connection: Connection) => connection.refs.problems.map(({ kind }) => kind);

test('a nearer region is read until it has a copy, and only by a connection that reads', async () => {
  const { regions, connection } = await setUp({ eu: 120, us: 0, asia: 40 });
  const [, us, asia] = regions;
  us.holds = asia.holds = false;
  await connection.connect();
  await connection.refreshNodes();
  await connection.settle();
  expect([connection.region, us.calls]).toEqual(['eu', []]);

  await subscribed(connection, 'eu');
  await expect.poll(() => us.count('refs')).toBeGreaterThan(1);
  expect(connection.region).toBe('eu');
  us.holds = true;
  await expect.poll(() => us.count('subscribe')).toBe(1);
  expect(asia.calls).toEqual([]);
});

test.each(['home-unreachable', 'region-isolated', 'stale'])(
  'a first read that is answered with %s goes to another region, and other repositories stay',
  async (fault) => {
    const { regions, connect, connection } = await setUp({ eu: 0, us: 60 });
    regions[0].fault = fault;
    expect((await connection.currentRefs()).problems).toEqual([]);
    expect(connection.region).toBe('us');
    const other = connect('/team/other.git');
    await other.connect();
    await other.settle();
    expect(other.region).toBe('eu');

    regions[0].fault = undefined;
    await expect.poll(() => connection.region).toBe('eu');
  },
);

test('when every region refuses, the agent gives their cause, waits, and takes the first that recovers', async () => {
  const { regions, connection } = await setUp({ eu: 30, us: 30, asia: 30 });
  await subscribed(connection, 'eu');
  await connection.refreshNodes();
  for (const region of regions) region.set({ fault: 'home-unreachable' });
  await expect.poll(() => connection.failure?.reason).toBe('home-unreachable');
  await expect(connection.currentRefs()).rejects.toMatchObject({ reason: 'home-unreachable' });
  const calls = () => regions.flatMap((region) => region.calls).length;
  const [before, start] = [calls(), Date.now()];
  await sleep(1000);
  expect((calls() - before) / ((Date.now() - start) / 1000)).toBeLessThan(20);

  const other = regions.find(({ name }) => name !== connection.region);
  other.set({ fault: undefined });
  await subscribed(connection, other.name);
});

test('a stale region is better than none, but takes back no push; a new epoch does', async () => {
  const { regions, connection } = await setUp({ eu: 30, us: 30 });
  const [eu, us] = regions;
  eu.cursor = { epoch: 'first', version: 7 };
  us.fault = 'stale';
  await subscribed(connection, 'eu');
  await connection.refreshNodes();
  eu.stop();
  await expect.poll(() => kinds(connection)).toEqual(['stale']);
  expect((await connection.currentRefs()).cursor.version).toBe(1);
  expect([connection.live, connection.refs.cursor.version]).toEqual([true, 7]);

  us.set({ fault: undefined, cursor: { epoch: 'second', version: 2 } });
  await expect.poll(() => kinds(connection)).toEqual([]);
  expect(connection.refs.resolve('refs/heads/main')).toBe('02'.repeat(20));
});

test('a region that the others have lost is still known after a restart', async () => {
  const { regions, connection, restarted, saved } = await setUp({ eu: 0, us: 0 });
  const [eu] = regions;
  await connection.connect();
  await connection.refreshNodes();
  for (const region of regions) region.peers = [eu];
  await connection.refreshNodes();
  connection.close();
  eu.stop();
  // An agent of an earlier release takes all of `nodes` for one cluster.
  expect(saved().nodes.map(({ region }) => region)).toEqual(['eu']);
  const next = restarted();
  await next.currentRefs();
  expect(next.region).toBe('us');
});

test("a repository is created in the URL's region, although another is nearer", async () => {
  const { regions, connect, connection } = await setUp({ eu: 80, us: 0 });
  await subscribed(connection, 'us');
  const fresh = connect('/team/new.git');
  await fresh.connect();
  await fresh.settle();
  await request(fresh, { create: {} });
  expect([fresh.region, ...regions.map((region) => region.count('create'))]).toEqual(['us', 1, 0]);
});

test("a clone can tell that stock git would fail at the URL's region", async () => {
  const { regions, connection } = await setUp({ eu: 60, us: 0 });
  await subscribed(connection, 'us');
  expect(await connection.hostRegionFails()).toBe(false);
  regions[0].fault = 'home-unreachable';
  expect(await connection.hostRegionFails()).toBe(true);
});

test.each([
  ['home-moved', [2, 0], /^applied$/],
  ['home-unreachable', [1, 1], /^applied$/],
  ['outcome-unknown', [1, 0], 'may have been applied'],
  ['root-unreachable', [1, 0], /^refused$/],
])('after %s, the regions have been sent a push %j times', async (reason, counts, outcome) => {
  const { regions, connection } = await setUp({ eu: 0, us: 60 });
  let refusals = 1;
  for (const region of regions)
    region.answers.push = async (call) => {
      for await (const item of call) void item;
      if (refusals-- > 0) {
        if (reason === 'home-unreachable') region.fault = reason;
        throw new DhtError(reason, 'refused');
      }
      await call.reply({ push: { notes: ['applied'] } });
    };
  await subscribed(connection, 'eu');
  await connection.refreshNodes();
  const context = { connection, signal: new AbortController().signal };
  const result = await sendPack(context, {}, undefined, newExchange('')).then(
    ({ notes }) => notes.join(),
    ({ message }) => message,
  );
  expect(result).toMatch(outcome);
  expect(regions.map((region) => region.count('push'))).toEqual(counts);
});
