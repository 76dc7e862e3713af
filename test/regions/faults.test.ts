import { afterAll, beforeAll, expect, inject, test } from 'vitest';
import { chainOf } from '../cluster/faults/checker.ts';
import type { Operation } from '../cluster/faults/history.ts';
import { untilItWorks } from '../cluster/servers.ts';
import { Random } from '../support/random.ts';
import { Sandbox } from '../support/sandbox.ts';
import { checkRegions, epochsOf, type RegionsHistory } from './faults/checker.ts';
import { injectFaults, planFaults } from './faults/faults.ts';
import { CHANGED_NOTHING, Rig } from './faults/rig.ts';
import { downloadLfs } from './faults/side-workload.ts';
import { setAsideCommits, summarize } from './faults/summary.ts';
import { clusterStores } from './faults/stores.ts';
import { DOUBLED } from './federation.ts';

const SHORT = ['replica deaf to the home', 'old home killed in a move', 'forced move'];
const size = inject('size') ?? { seed: 1, operations: 300, faults: SHORT.length, kinds: SHORT };
const RECORDS = `.cache/region-faults/${size.seed}`;
/** What a client may be told while a node or a region is out of reach. */
const OUTAGE =
  /UNAVAILABLE|ECONNRE|EPIPE|UND_ERR_SOCKET|socket hang up|(error|response):? 503|HTTP 503|Empty reply|Connection reset|transfer closed/;

const isUnexpected = (error?: string) => error && !OUTAGE.test(error) && !CHANGED_NOTHING.test(error);

const box = new Sandbox();
const random = new Random(`${size.seed}/faults`);
const plan = planFaults(random, size.faults, size.kinds);
let rig: Rig;
let history: RegionsHistory;
beforeAll(
  async () => {
    const stores = size.etcd ? { [DOUBLED]: (host) => clusterStores(box, host) } : {};
    rig = await Rig.start(box, size.seed, { doubled: size.doubled, stores });
    try {
      await injectFaults(rig, plan, random, size.operations);
      history = await rig.finish();
    } finally {
      rig.save(RECORDS);
    }
    console.log(
      `Seed ${size.seed}: ${summarize(rig, history)}\nThe history and the nodes' logs are in ${RECORDS}.`,
    );
  },
  300_000 + size.faults * 60_000 + size.operations * 200,
);
afterAll(() => box.dispose());

/** The URLs of each epoch's last state: a set-aside copy, and in the end the repository at every node. */
function copiesOf(epoch: number) {
  const move = history.forcedMoves[epoch];
  const { nodes, nodesOf } = rig.federation;
  return move ? [nodesOf(move.lost)[0].repo(move.name)] : nodes.map((node) => node.repo());
}

test('clients got work done in every region, and each forced move left pushes behind', () => {
  const succeeded = history.operations.filter(({ outcome }) => outcome === 'ok');
  expect(succeeded.length).toBeGreaterThan(size.operations / 4);
  for (const at of rig.federation.nodes.keys()) {
    const kinds = succeeded.filter(({ node }) => node === at).map(({ kind }) => kind);
    expect(kinds).toEqual(expect.arrayContaining(['push', 'list', 'fetch']));
  }
  expect(new Set(succeeded.map(({ client }) => client))).toEqual(new Set(['git', 'http', 'websocket']));
  expect(history.forcedMoves).toHaveLength(plan.filter(({ kind }) => kind === 'forced move').length);
  for (const { promoted, setAside } of history.forcedMoves) expect(setAside).not.toEqual(promoted);
});

test('no push is lost, applied though refused, or torn, and each ref is linearizable', () => {
  expect(checkRegions(history).slice(0, 5)).toEqual([]);
});

test.runIf(plan.some(({ kind }) => kind === 'forced move'))(
  'the checker finds a forced move that has reported another version than it kept',
  () => {
    const [move, ...others] = history.forcedMoves;
    const forcedMoves = [{ ...move, promoted: move.setAside }, ...others];
    expect(checkRegions({ ...history, forcedMoves }).map(({ kind }) => kind)).toContain('unwritten value');
  },
);

test('nothing failed but for an outage, or for a commit that a forced move had set aside', () => {
  const gone = setAsideCommits(history);
  const needsGone = ({ want, updates = [] }: Operation) =>
    gone.has(want) || updates.some(({ from }) => gone.has(from));
  // Git and curl have many words for a server that dies under them, depending on the moment.
  const lostItsNode = ({ client, node, start, end }: Operation) =>
    client === 'git' &&
    rig.kills.some(
      (kill) => kill.region === rig.federation.nodes[node].region && start <= kill.end && end >= kill.start,
    );
  const failed = history.operations.filter(({ error }) => isUnexpected(error));
  expect(failed.filter((operation) => !needsGone(operation) && !lostItsNode(operation)).slice(0, 5)).toEqual(
    [],
  );
});

test('a clone from each node, and of each set-aside copy, has every push of its epoch with its objects', async () => {
  for (const [at, epoch] of epochsOf(history).entries())
    for (const [number, url] of copiesOf(at).entries()) {
      const clone = `clone-${at}-${number}.git`;
      await untilItWorks(() => box.git('.', 'clone', '-q', '--mirror', url, clone), 60);
      await box.git(clone, 'fsck', '--full', '--strict');
      for (const ref of Object.keys(epoch.final)) {
        const commits = (await box.git(clone, 'rev-list', '--reverse', ref)).split('\n');
        expect(commits.slice(commits.indexOf(epoch.initial[ref]))).toEqual([...chainOf(epoch, ref).keys()]);
      }
    }
});

test('each LFS object that was acknowledged is served, by the repository or by a set-aside copy', async () => {
  const epochAt = (time: number) => history.forcedMoves.filter(({ lostAt }) => lostAt <= time).length;
  const { uploads, operations } = rig.side;
  const uploaded = new Map(uploads.map(({ object, start }) => [object[0], epochAt(start)]));
  const isSetAside = ({ object, start, error }) =>
    /error: 404/.test(error) && uploaded.get(object[0]) < epochAt(start);
  const failed = operations.filter(({ object, error }) => object && isUnexpected(error));
  expect(failed.filter((operation) => !isSetAside(operation))).toEqual([]);
  expect(uploads.length).toBeGreaterThan(0);
  for (const { object, start } of uploads)
    await Promise.all(copiesOf(epochAt(start)).map((url) => downloadLfs(url, object)));
});

test('garbage collections, repacks and moves failed only for an outage or for each other', () => {
  const jobs = [...rig.side.operations.filter(({ object }) => !object), ...rig.moves];
  const failed = jobs.filter(
    ({ error }) => isUnexpected(error) && !/move-running|repository-(busy|changed)/.test(error),
  );
  expect(failed).toEqual([]);
});

test('no node logged an internal error', () => {
  const lines = rig.federation.nodes.flatMap(({ process }) => process.log.split('\n'));
  expect(lines.filter((line) => line && !/^\{"level":[1-4]0,/.test(line))).toEqual([]);
});
