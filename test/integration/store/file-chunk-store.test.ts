import { spawnSync } from 'node:child_process';
import { randomUUID } from 'node:crypto';
import { readdirSync, rmSync, utimesSync, writeFileSync } from 'node:fs';
import * as files from 'node:fs/promises';
import { afterEach, expect, test, vi } from 'vitest';
import { SharedDirectorySync } from '../../../server/backend/local-disk.ts';
import { OWNER } from '../../../server/backend/temporary-files.ts';
import { FileChunkStore } from '../../../server/backend/files/chunk-store.ts';
import { noise } from '../../support/noise.ts';
import { sandbox } from '../../support/sandbox.ts';
import { keysOf } from './chunk-contract.ts';
import { runWithSmallFiles, startChild } from './store-process.ts';

vi.mock('node:fs/promises', { spy: true });
afterEach(() => void vi.resetAllMocks());
const real = await vi.importActual<typeof files>('node:fs/promises');

function setUp() {
  const box = sandbox();
  const directory = box.path('chunks');
  const open = async () => {
    const store = await FileChunkStore.open(directory);
    box.defer(() => store.close());
    return store;
  };
  return { box, directory, open, temporaries: () => readdirSync(box.path('chunks/tmp')) };
}

test('survives kill -9 of writers that share it', async () => {
  const { box, directory, open, temporaries } = setUp();
  const acknowledged = [];
  for (let round = 1; round <= 3; round++) {
    const writers = ['a', 'b'].map((name) => startChild(box, 'fill', directory, name + round));
    await expect.poll(() => writers.every((writer) => writer.lines.length > round)).toBe(true);
    await Promise.all(writers.map((writer) => writer.kill()));
    acknowledged.push(...writers.flatMap((writer) => writer.lines));
  }
  const store = await open();
  const keys = await keysOf(store);
  expect(keys).toEqual(expect.arrayContaining(acknowledged));
  for (const key of keys) expect((await store.get(key)).equals(noise(key, 200_000))).toBe(true);
  expect(temporaries()).toEqual([]);
});

test('syncs new parents, and the directory after the rename', async () => {
  const { box, open } = setUp();
  const store = await open();
  const steps: string[] = [];
  vi.mocked(files.rename).mockImplementation((from, to) =>
    real.rename(from, to).then(() => void steps.push('rename')),
  );
  vi.mocked(files.open).mockImplementation(async (path, flags) => {
    const handle = await real.open(path, flags);
    const sync = handle.sync.bind(handle);
    if (flags === 'r') handle.sync = () => sync().then(() => void steps.push(String(path)));
    return handle;
  });
  const blobs = box.path('chunks/blobs');
  await store.put('a/b/first', Buffer.of(1));
  expect(steps.splice(0, 2).sort()).toEqual([blobs, `${blobs}/a`]);
  await store.put('a/b/second', Buffer.of(2));
  expect(steps).toEqual(['rename', `${blobs}/a/b`, 'rename', `${blobs}/a/b`]);
});

test('shares a directory sync only among callers that asked before it began', async () => {
  const finish: ((outcome?: Promise<never>) => void)[] = [];
  const shared = new SharedDirectorySync(() => new Promise((resolve) => finish.push(resolve)));
  const first = shared.sync('directory');
  const synced = vi.fn();
  for (let caller = 0; caller < 5; caller++) void shared.sync('directory').then(synced);
  finish[0](Promise.reject(new Error('disk fault')));
  await expect(first).rejects.toThrow('disk fault');
  await expect.poll(() => finish).toHaveLength(2);
  expect(synced).not.toHaveBeenCalled();
  finish[1]();
  await expect.poll(() => synced).toHaveBeenCalledTimes(5);
  expect(finish).toHaveLength(2);
});

test('removes the temporary files of dead writers only, and opens without listing the stored files', async () => {
  const { box, open, temporaries } = setUp();
  await open();
  const deadPid = spawnSync(process.execPath, ['--version']).pid;
  const [container, , run] = OWNER.split('-');
  const owners = [
    OWNER,
    OWNER,
    `${container}-${deadPid}-${run}`,
    `c${'0'.repeat(12)}-${deadPid}-${run}`,
    deadPid,
  ];
  const [live, old, dead, otherContainer, firstRelease] = owners.map((owner) => `${owner}-${randomUUID()}`);
  const kept = [live, otherContainer, firstRelease, 'notes'].sort();
  for (const name of [old, dead, ...kept]) writeFileSync(box.path('chunks/tmp', name), '');
  utimesSync(box.path('chunks/tmp', old), 1, 1);
  vi.mocked(files.readdir).mockClear();
  await open();
  expect(temporaries().sort()).toEqual(kept);
  expect(vi.mocked(files.readdir).mock.calls).toEqual([[box.path('chunks/tmp')]]);
});

test('writes again if its temporary file is swept', async () => {
  const store = await setUp().open();
  vi.mocked(files.rename).mockImplementationOnce((from, to) => (rmSync(from), real.rename(from, to)));
  await store.put('key', Buffer.from('value'));
  expect(String(await store.get('key'))).toBe('value');
});

test('says that the disk is full, and leaves nothing', async () => {
  const { directory, open, temporaries } = setUp();
  const store = await open();
  vi.mocked(files.open).mockImplementationOnce(async (path, flags) => {
    const write = () => Promise.reject(Object.assign(new Error('write'), { code: 'ENOSPC' }));
    return Object.assign(await real.open(path, flags), { write });
  });
  await expect(store.put('key', Buffer.of(1))).rejects.toMatchObject({
    code: 'LIMIT',
    message: expect.stringContaining(`${directory} is full`),
  });
  expect([...temporaries(), ...(await keysOf(store))]).toEqual([]);
});

test('does not take a short write for a whole one', async () => {
  const { box, directory, open, temporaries } = setUp();
  expect((await runWithSmallFiles(box, 'overfillChunks', directory)).stdout).toContain('EFBIG');
  expect(temporaries()).toEqual([]);
  expect(await keysOf(await open())).toEqual([]);
});

test.each([
  ['2\n', 'UNSUPPORTED'],
  ['', 'CORRUPT'],
])('refuses the layout %j', async (layout, code) => {
  const { box, open } = setUp();
  await open();
  writeFileSync(box.path('chunks/layout'), layout);
  await expect(open()).rejects.toMatchObject({ code });
});
