import { mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { noise } from '../support/noise.ts';
import { Valve } from '../support/valve.ts';
import { editorProject } from './harness/index.ts';

const MIB = 2 ** 20;

test('a pack is downloaded, pinned and evicted, and a repack replaces it', async () => {
  const { agent, editor, opened, push, url } = await editorProject();
  const held = async () => (await agent.call('packs', { url })).repositories[0].packs;
  await opened();
  const packs = await editor.view('Cached Packs');
  await packs.action(/^Pack \w+, not on this machine/, 'Download');
  await packs.action(/^Pack \w+, on this machine/, 'Pin');
  await packs.shows(/^Pack \w+, pinned/);
  expect(await held()).toMatchObject([{ local: 'complete', pinned: true }]);
  expect(await packs.rows()).toEqual(
    expect.arrayContaining(['State, serves clones', 'Objects, 4', 'Deltas, 0', 'Tips, 1']),
  );

  await push();
  await packs.action(/^work, .* in the cluster/, 'Repack');
  await editor.dialog.getByRole('button', { name: 'Repack' }).click();
  await packs.shows('Objects, 8');
  expect(await held()).toMatchObject([{ cluster: 'current' }, { cluster: 'replaced' }]);

  await packs.menu(/^Pack \w+, pinned/, 'Unpin');
  await packs.action(/^Pack \w+, on this machine/, 'Evict');
  await packs.shows('Local cache, 0 bytes of 10.0 GiB');
  expect(await held()).toMatchObject([{ local: 'absent' }]);
  expect(await editor.notifications()).toEqual([]);
});

test('a download shows its progress, is cancelled and resumes', async () => {
  const { box, agent, editor, push, url } = await editorProject();
  await box.commit('source', { large: noise('large', 20 * MIB) });
  await push();
  await agent.dht('.', 'repo', 'repack', url);
  const valve = await new Valve().start(box, url);
  await box.git('source', 'remote', 'set-url', 'origin', valve.url);
  await agent.dht('source', 'register');
  editor.open(box.path('source'));
  const packs = await editor.view('Cached Packs');
  await packs.shows(/not on this machine/);

  valve.allow(13 * MIB);
  await packs.action(/not on this machine/, 'Download');
  await packs.action(/downloading, [1-9]\d%/, 'Cancel');
  await packs.shows(/\d+% on this machine/);
  valve.allow(Infinity);
  await packs.action(/\d+% on this machine/, 'Download');
  await packs.shows(/^Pack \w+, on this machine/);
  expect(await editor.notifications()).toEqual([]);

  await packs.action('Local cache', 'Evict All');
  await editor.dialog.getByRole('button', { name: 'Evict' }).click();
  await packs.shows(/not on this machine/);
});

test('the cache size follows its setting, and a pack that does not fit says so', async () => {
  const { box, editor, opened } = await editorProject();
  const machine = join(editor.root, 'data/Machine');
  const set = (values) => writeFileSync(join(machine, 'settings.json'), JSON.stringify(values));
  mkdirSync(machine, { recursive: true });
  box.defer(() => set({}));
  await opened();
  const packs = await editor.view('Cached Packs');
  set({ 'gitDht.cacheSize': 0 });
  await packs.shows('Local cache, turned off');
  expect(await packs.actions(/^Pack \w+, does not fit in the cache/)).toEqual([]);
  set({});
  await packs.shows('Local cache, 0 bytes of 10.0 GiB');
  expect(await packs.actions(/not on this machine/)).toEqual(['Download']);
});
