// A maintenance job that fails is a problem of its repository until that same job works.
import { expect, test } from 'vitest';
import { waitForLock } from '../../../server/backend/locks.ts';
import { gitPack } from '../../support/packs.ts';
import { watchedNode } from '../../support/watched-node.ts';
import { published } from '../node/fixtures.ts';
import { hold } from './fixtures.ts';

const ENDED = "a repository's problem has ended";

async function setUp(policy = {}) {
  const setup = await published({ policy: { graceMs: 0, ...policy } });
  const { node, client } = setup;
  return {
    ...setup,
    problems: async () => (await client.ask({ health: {} })).health.problems.map(({ message }) => message),
    endings: () => node.logged.filter(({ msg }) => msg === ENDED),
    /** Makes a store method fail, and returns the list of the keys that it is then called with. */
    fail(method: string, message: string) {
      const failed = [];
      node.intercept[method] = (_, key) => {
        failed.push(key);
        throw new Error(message);
      };
      return failed;
    },
  };
}

/** Pushes enough small packs for a merge, which then cannot store its pack. Returns the failed writes. */
async function failMerge({ box, node, client, first, fail }) {
  const signal = new AbortController().signal;
  const lock = await waitForLock({ meta: node.folder.meta, name: 'merge/80000000', signal });
  let tip = first;
  for (let count = 0; count < 16; count++) {
    const next = await box.commit('a', { small: `${count}` });
    await client.push([['refs/heads/main', tip, next]], await gitPack(box, 'a', next, `^${tip}`));
    tip = next;
  }
  const failed = fail('chunks.put', 'the bucket is read-only');
  await lock.release();
  return failed;
}

test('a sweep that keeps failing stays one problem through rounds and repacks that work', async () => {
  const { node, client, problems, endings, fail } = await setUp({ roundMs: 256 });
  const failed = fail('chunks.list', 'the bucket has a quota');
  await expect.poll(() => failed.length).toBeGreaterThan(3);
  await client.ask({ repack: {} });
  expect([await problems(), endings()]).toEqual([[expect.stringMatching(/^sweep: .*quota/)], []]);

  delete node.intercept['chunks.list'];
  await expect.poll(problems).toEqual([]);
  expect(endings()).toHaveLength(1);
});

test.each(['repack', 'gc'])(
  'a repack ends the problem of a merge, and a later %s that of a sweep',
  async (command) => {
    const setup = await setUp();
    const { node, client, problems, fail } = setup;
    await failMerge(setup);
    await expect.poll(problems).toEqual([expect.stringMatching(/^merge: .*read-only/)]);
    await client.ask({ scrub: {} });
    expect(await problems()).toHaveLength(1);

    delete node.intercept['chunks.put'];
    fail('chunks.list', 'the bucket has a quota');
    await client.ask({ repack: {} });
    await expect.poll(problems).toEqual([expect.stringMatching(/^sweep: .*quota/)]);

    delete node.intercept['chunks.list'];
    await client.ask({ [command]: {} });
    await expect.poll(problems).toEqual([]);
  },
);

test('a round makes up for a merge that has failed', async () => {
  const setup = await setUp({ roundMs: 256 });
  const { node, client, problems, endings } = setup;
  const failed = await failMerge(setup);
  // Each attempt writes a few files.
  await expect.poll(() => failed.length).toBeGreaterThan(12);
  expect([await problems(), endings()]).toEqual([[expect.stringMatching(/^merge: /)], []]);

  delete node.intercept['chunks.put'];
  await expect.poll(problems).toEqual([]);
  expect((await client.ask({ packs: {} })).packs.packs).toBe(2);
});

test('a repository that is deleted as a round reaches it leaves no problem behind', async () => {
  const { box, node, client } = await setUp();
  const rounding = await watchedNode(box, { policy: { roundMs: 256 } });
  const opening = hold(rounding, 'meta.get', (key) => key === 'names/team/project');
  await opening.reached;
  await client.ask({ delete: {} });
  opening.release();
  await expect
    .poll(() => rounding.logged)
    .toContainEqual(expect.objectContaining({ msg: 'housekeeping failed' }));
  expect((await node.contents()).filter((key) => key.startsWith('problems/'))).toEqual([]);
});
