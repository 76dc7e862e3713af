import { mkdirSync, writeFileSync } from 'node:fs';
import { afterAll, beforeAll, describe, expect, inject, test } from 'vitest';
import { Sandbox } from '../support/sandbox.ts';
import { chainOf, check } from './faults/checker.ts';
import { KINDS } from './faults/faults.ts';
import type { History, Operation } from './faults/history.ts';
import { runFaults, summarize, type Run } from './faults/run.ts';

const size = inject('size') ?? { seed: 1, operations: 1000, faults: Object.keys(KINDS).length };
const RECORDS = '.cache/faults';
/** What a client may be told while a node or a store is out of reach. */
const OUTAGE =
  /UNAVAILABLE|ECONNRE|EPIPE|UND_ERR_SOCKET|out of reach|(error|response):? 503|HTTP 503|Failed to connect|Empty reply|Connection reset|transfer closed/;

const box = new Sandbox();
let run: Run;
beforeAll(
  async () => {
    run = await runFaults(box, size);
    mkdirSync(RECORDS, { recursive: true });
    writeFileSync(`${RECORDS}/history.json`, JSON.stringify({ size, faults: run.faults, ...run.history }));
    for (const [at, { log }] of run.nodes.entries()) writeFileSync(`${RECORDS}/node-${at}.log`, log);
    console.log(`${summarize(run)}\nThe history and the nodes' logs are in ${RECORDS}.`);
  },
  300_000 + size.faults * 60_000 + size.operations * 200,
);
afterAll(() => box.dispose());

const succeeded = () => run.history.operations.filter(({ outcome }) => outcome === 'ok');

test('every kind of fault occurred, and every kind of client got work done', () => {
  expect(new Set(run.faults.map(({ kind }) => kind))).toEqual(new Set(Object.keys(KINDS)));
  expect(succeeded().length).toBeGreaterThan(size.operations / 4);
  expect(succeeded().filter(({ updates }) => updates).length).toBeGreaterThan(size.operations / 40);
  const work = new Set(succeeded().map(({ client, kind }) => `${client} ${kind}`));
  expect([...work].sort().join(', ')).toBe(
    'git fetch, git push, http list, http push, websocket fetch, websocket list, websocket push',
  );
  // Clients did contend.
  expect(run.history.operations.some(({ moved }) => moved)).toBe(true);
});

test('no push is lost, applied though refused, or torn, and each ref is linearizable', () => {
  expect(check(run.history).slice(0, 5)).toEqual([]);
});

test('nothing failed but for an outage', () => {
  // Git and curl have many words for a server that dies under them, depending on the moment.
  const lostItsNode = ({ client, node, start, end }: Operation) =>
    client === 'git' &&
    run.faults.some(
      (fault) =>
        fault.kind === 'node killed' &&
        fault.target === node &&
        end >= fault.start &&
        start <= fault.start + fault.milliseconds,
    );
  const failed = run.history.operations.filter(({ error }) => error && !OUTAGE.test(error));
  expect(failed.filter((operation) => !lostItsNode(operation)).slice(0, 5)).toEqual([]);
});

test.for([0, 1, 2])('a clone from node %i has every acknowledged push with its objects', async (node) => {
  const clone = run.clones[node];
  await box.git(clone, 'fsck', '--full', '--strict');
  for (const [ref, id] of Object.entries(run.history.final)) {
    const commits = (await box.git(clone, 'rev-list', '--reverse', ref)).split('\n');
    expect(commits.at(-1)).toBe(id);
    expect(commits).toEqual([...chainOf(run.history, ref).keys()]);
    const present = new Set(commits);
    const acknowledged = succeeded().flatMap(({ updates = [] }) =>
      updates.filter((each) => each.ref === ref),
    );
    expect(acknowledged.filter(({ to }) => !present.has(to))).toEqual([]);
  }
});

describe('the checker, given the recorded history with one thing falsified,', () => {
  /** The kinds of violation that `falsify` causes. */
  function verdict(falsify: (history: History) => void) {
    const history = structuredClone(run.history);
    falsify(history);
    return [...new Set(check(history).map(({ kind }) => kind))];
  }
  const acknowledged = ({ operations }: History, isWanted) =>
    operations.find(({ outcome, updates }) => outcome === 'ok' && updates && isWanted(updates));
  const reads = ({ operations }: History) => operations.filter(({ kind, saw }) => kind !== 'push' && saw);

  test('finds a stale read', () => {
    const found = verdict((history) => {
      const push = acknowledged(history, () => true);
      // A state that the repository did have, so only the times give it away.
      reads(history).find(({ start }) => start > push.end).saw = history.initial;
    });
    expect(found).toEqual(['not linearizable']);
  });

  test('finds a lost push', () => {
    const found = verdict((history) => {
      // Both rivals for one value are told that they won.
      history.operations.find(({ moved }) => moved).outcome = 'ok';
    });
    expect(found).toEqual(['lost push']);
  });

  test('finds a push that is missing at the end', () => {
    const found = verdict((history) => {
      const [{ ref, from }] = acknowledged(history, () => true).updates;
      history.final[ref] = from;
    });
    expect(found).toContain('lost push');
  });

  test('finds nothing if it is only that the answers to pushes were lost', () => {
    const found = verdict(({ operations }) => {
      for (const push of operations.filter(({ updates }) => updates))
        Object.assign(push, { outcome: 'unknown', end: push.start, saw: undefined, moved: undefined });
    });
    expect(found).toEqual([]);
  });

  test('finds a refused push that applied', () => {
    const found = verdict((history) => (acknowledged(history, () => true).outcome = 'refused'));
    expect(found).toEqual(['refused push applied']);
  });

  test('finds a torn atomic push, though each ref is linearizable', () => {
    const found = verdict((history) => {
      const [{ ref, from, to }] = acknowledged(history, (updates) => updates.length > 1).updates;
      const chain = chainOf(history, ref);
      const read = reads(history).find(({ saw }) => chain.get(saw[ref]).place >= chain.get(to).place);
      Object.assign(read, { start: 0, saw: { ...read.saw, [ref]: from } });
    });
    expect(found).toEqual(['torn push']);
  });
});
