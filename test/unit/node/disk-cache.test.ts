import { readdirSync, rmSync, utimesSync, writeFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { DiskCache } from '../../../server/backend/disk-cache.ts';
import { noise } from '../../support/noise.ts';
import { sandbox } from '../../support/sandbox.ts';

const BYTES = noise('file', 10_000);

function setUp() {
  const box = sandbox();
  const state = { inUse: true, removed: 0 };
  const open = (bytes = 35_000) =>
    DiskCache.open({
      folder: box.root,
      bytes,
      isInUse: () => state.inUse,
      onLocalFileRemoved: () => state.removed++,
    });
  return { box, state, open, files: () => readdirSync(box.path('v1/id')).sort() };
}

test('the least recently used file goes first, also after a restart', async () => {
  const { box, open, files } = setUp();
  const cache = await open();
  for (const name of 'abc') await cache.put(`id/${name}.chunk`, BYTES);
  await cache.get('id/a.chunk');
  await cache.put('id/d.chunk', BYTES);
  expect(files()).toEqual(['a.chunk', 'c.chunk', 'd.chunk']);

  utimesSync(box.path('v1/id/d.chunk'), 1, 1);
  writeFileSync(box.path('v1/id/e.chunk_unfinished'), BYTES);
  const again = await open(25_000);
  expect([files(), again.bytes]).toEqual([['a.chunk', 'c.chunk'], 20_000]);
  expect(await again.get('id/c.chunk')).toEqual(BYTES);
});

test('files of pages go last, and not while their repository is in use', async () => {
  const { state, open, files } = setUp();
  const cache = await open();
  for (const name of ['a.pages', 'b.chunk', 'c.pages', 'd.pages', 'e.pages'])
    await cache.put(`id/${name}`, BYTES);
  expect([files(), state.removed]).toEqual([['a.pages', 'c.pages', 'd.pages', 'e.pages'], 0]);
  state.inUse = false;
  await cache.put('id/f.pages', BYTES);
  expect([files(), state.removed]).toEqual([['d.pages', 'e.pages', 'f.pages'], 2]);
});

test('the folder may be deleted at any time', async () => {
  const { box, open } = setUp();
  const cache = await open();
  for (const name of ['a.pages', 'b.chunk']) await cache.put(`id/${name}`, BYTES);
  rmSync(box.path('v1'), { recursive: true });
  expect([await cache.localFile('id/a.pages'), await cache.get('id/b.chunk'), cache.bytes]).toEqual([
    undefined,
    undefined,
    0,
  ]);
  await cache.put('id/b.chunk', BYTES);
  expect(await cache.get('id/b.chunk')).toEqual(BYTES);
});
