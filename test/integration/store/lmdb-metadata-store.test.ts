import { open as openLmdb } from 'lmdb';
import { execFileSync } from 'node:child_process';
import { writeFileSync } from 'node:fs';
import { expect, onTestFinished, test, vi } from 'vitest';
import { LmdbMetadataStore } from '../../../server/backend/lmdb/metadata-store.ts';
import { KEPT_CHANGES } from '../../../server/backend/lmdb/tables.ts';
import { sandbox } from '../../support/sandbox.ts';
import { put, text } from './metadata-contract.ts';
import { childArguments, runWithSmallFiles, startChild } from './store-process.ts';

function setUp() {
  const box = sandbox();
  const directory = box.path('meta');
  const open = async () => {
    const store = await LmdbMetadataStore.open(directory);
    box.defer(() => store.close());
    return store;
  };
  /** Blocks this process meanwhile, so none of its timers run. */
  const writeElsewhere = (steps: object[]) =>
    execFileSync(process.execPath, childArguments(box, 'write', directory, JSON.stringify(steps)));
  return { box, directory, open, writeElsewhere };
}

test("sees another process's commit within the same turn of the event loop", async () => {
  const { open, writeElsewhere } = setUp();
  const store = await open();
  expect(await store.get('key')).toBeUndefined();
  writeElsewhere([{ put: 'key' }]);
  expect(await text(store, 'key')).toBe('from the child');
});

test('loses no swap among processes that create the store together', async () => {
  const { box, directory, open } = setUp();
  const children = [1, 2, 3].map(() => startChild(box, 'count', directory, '100'));
  expect(await Promise.all(children.map((child) => child.ended))).toEqual([0, 0, 0]);
  expect(new Set(children.flatMap((child) => child.lines)).size).toBe(300);
  expect(await text(await open(), 'left')).toBe('300');
});

test.each([1, 2, 3])(
  'loses nothing when an opening process sets the last commit back by %i',
  async (behind) => {
    const { box, directory, open } = setUp();
    const store = await open();
    const keys = ['a', 'b', 'c', 'd', 'e', 'f'];
    const write = (key: string) => put(store, key, key);
    for (const key of keys.slice(0, 3)) await write(key);
    expect(await startChild(box, 'setBack', directory, String(behind)).ended).toBe(0);
    await Promise.all(keys.slice(3).map(write));
    expect(await Promise.all(keys.map((key) => text(store, key)))).toEqual(keys);
  },
);

test.each([false, true])('survives kill -9 of a writer (another process has it open: %s)', async (shared) => {
  const { box, directory, open } = setUp();
  if (shared) await open();
  for (let round = 1; round <= 6; round++) {
    const writer = startChild(box, 'count', directory, '100000');
    await expect.poll(() => writer.lines.length).toBeGreaterThan(round);
    await writer.kill();
    const store = await open();
    await put(store, 'still', 'writable');
    const count = await text(store, 'left');
    expect([0, 1]).toContain(Number(count) - Number(writer.lines.at(-1)));
    expect(await text(store, 'right')).toBe(count);
    await store.close();
  }
});

test('tells the watchers of this process before the transaction resolves', async () => {
  const { open } = setUp();
  const [watching, writing] = [await open(), await open()];
  const [changed, unrelated] = [vi.fn(), vi.fn()];
  await watching.watch('key', changed);
  await watching.watch('other', unrelated);
  await put(writing, 'key', 'value');
  expect(changed).toHaveBeenCalledOnce();
  expect(unrelated).not.toHaveBeenCalled();
});

test.each([0, KEPT_CHANGES + 1])('notices a key that came and went %i commits ago', async (later) => {
  const { open, writeElsewhere } = setUp();
  const changed = vi.fn();
  await (await open()).watch('key', changed);
  writeElsewhere([{ put: 'key' }, { delete: 'key' }, ...Array(later).fill({ put: 'other' })]);
  await expect.poll(() => changed).toHaveBeenCalled();
});

test("deletes a killed holder's keys and tells their watchers", async () => {
  const { box, directory, open } = setUp();
  const store = await open();
  const holder = startChild(box, 'hold', directory, '3');
  await expect.poll(() => holder.lines).toEqual(['held']);
  expect(await store.get('held')).toBeDefined();
  const changed = vi.fn();
  await store.watch('held', changed);
  await holder.kill();
  await expect.poll(() => changed).toHaveBeenCalled();
  expect(await store.get('held')).toBeUndefined();
});

/** Lets the test move the clocks and fire the renewals. LMDB's own timers stay real. */
function controlTime() {
  vi.useFakeTimers({ toFake: ['Date', 'setInterval', 'clearInterval'] });
  onTestFinished(() => void vi.useRealTimers());
}

test('keeps a lease beyond its time to live by renewing it', async () => {
  const store = await setUp().open();
  controlTime();
  const lease = await store.lease(300);
  for (let step = 0; step < 10; step++) {
    await store.transact({ expect: [], put: [{ key: `step ${step}`, value: Buffer.of(), lease }] });
    vi.advanceTimersByTime(100_000);
  }
  expect(await store.get('step 0')).toBeDefined();
  expect(lease.ended.aborted).toBe(false);
});

test.each([1, -1])('ends a lease whose holder missed its renewals (clock direction %i)', async (sign) => {
  const store = await setUp().open();
  controlTime();
  const lease = await store.lease(300);
  await store.transact({ expect: [], put: [{ key: 'key', value: Buffer.of(), lease }] });
  vi.setSystemTime(Date.now() + sign * 300_000);
  expect(await store.get('key')).toBeUndefined();
  vi.advanceTimersByTime(100_000);
  await expect.poll(() => lease.ended.aborted).toBe(true);
});

test('finishes the writes that began before it closed', async () => {
  const { open } = setUp();
  const store = await open();
  const [revision] = await Promise.all([put(store, 'key', 'value'), store.close()]);
  expect(await (await open()).get('key')).toMatchObject({ revision });
});

test('reports a commit that the disk refuses, and carries on', async () => {
  const { box, directory, open } = setUp();
  const { status, stdout } = await runWithSmallFiles(box, 'overfillMetadata', directory);
  expect(stdout).toMatch(/^(UNAVAILABLE|LIMIT): .*meta.*\nsmall\n$/);
  expect(status).toBe(0);
  expect(await (await open()).get('large')).toBeUndefined();
});

test('refuses a newer layout', async () => {
  const { directory, open } = setUp();
  const db = openLmdb({ path: directory, keyEncoding: 'binary', encoding: 'binary', overlappingSync: false });
  await db.put(Buffer.from('v'), Buffer.from('2'));
  await db.close();
  await expect(open()).rejects.toMatchObject({
    code: 'UNSUPPORTED',
    message: expect.stringMatching(/layout 2.*upgrade/),
  });
});

test('names a directory that cannot be made', async () => {
  const { directory, open } = setUp();
  writeFileSync(directory, '');
  await expect(open()).rejects.toThrow(directory);
});

test.each([10, 100_000])('refuses a data file of %i foreign bytes', async (size) => {
  const { box, directory, open } = setUp();
  await (await open()).close();
  writeFileSync(box.path('meta/data.mdb'), Buffer.alloc(size, 'x'));
  await expect(open()).rejects.toThrow(directory);
});
