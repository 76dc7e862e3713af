import { writeFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { project } from '../agent/project.ts';
import { addCommits, negotiator } from './client.ts';

/** A commit, its two trees and its file. */
const OBJECTS_PER_PUSH = 4;

/** A clone whose only tie to the cluster is `base`, which no ref on either side names. */
async function diverged(localCommits: number, format = 'sha1') {
  const made = await project(format);
  const { box, url, push } = made;
  const base = await push();
  await box.git('.', 'clone', '-q', '--bare', url, 'work');
  const tip = await addCommits(box, 'work', 'main', base, localCommits);
  const want = await push();
  const client = await negotiator(box, url, 'work');
  await client.connection.currentRefs();
  return { ...made, base, tip, want, client };
}

test.each([
  [0, 'sha1'],
  [3, 'sha256'],
  [10_000, 'sha1'],
])('with %i local commits (%s) one request offers just the frontier', async (count, format) => {
  const { base, want, client } = await diverged(count, format);
  await client.fetch(want);
  expect(client.offers()).toEqual([[base]]);
  expect(client.report()).toMatchObject({
    roundTrips: 1,
    objects: OBJECTS_PER_PUSH,
    filter: { skipped: count },
  });
  expect(client.report().bytesSent).toBeLessThan(150);
});

test('a saturated filter costs one more round, and no more objects', async () => {
  const { base, tip, want, client } = await diverged(50);
  client.fill(1);
  await client.fetch(want);
  expect(client.requests.map(({ fetch }) => fetch.done)).toEqual([false, true]);
  expect(client.offers()).toEqual([[tip], expect.arrayContaining([base])]);
  expect(client.report()).toMatchObject({ roundTrips: 2, falsePositives: 1, objects: OBJECTS_PER_PUSH });
});

test('a stale filter costs objects, and no round', async () => {
  const { box, url, push, want, client } = await diverged(2);
  const unheardOf = await push();
  await box.git('work', 'fetch', '-q', url, 'main:newer');
  await push();
  await client.fetch(await push());
  expect(client.offers()[0]).toContain(want);
  expect(client.offers()[0]).not.toContain(unheardOf);
  expect(client.report()).toMatchObject({ roundTrips: 1, objects: 3 * OBJECTS_PER_PUSH });
});

test('a filter that denies everything still leads to a whole history', async () => {
  const { want, client } = await diverged(2);
  client.fill(0);
  await client.fetch(want);
  expect(client.offers()).toEqual([[]]);
  expect(client.report().objects).toBe(3 * OBJECTS_PER_PUSH);
});

test.each(['replace', 'graft'])('a %s that hides the true parent changes nothing', async (kind) => {
  const { box, base, tip, want, client } = await diverged(100);
  const hidden = await box.git('work', 'rev-parse', `${tip}~60`);
  if (kind === 'replace') await box.git('work', 'replace', '--graft', hidden);
  else writeFileSync(box.path('work/info/grafts'), `${hidden}\n`);
  await client.fetch(want);
  expect(client.offers()).toEqual([[base]]);
});

test('a shallow clone offers nothing below its boundary, and sees when that moves', async () => {
  const { box, url, push, first } = await project();
  const base = await push();
  await box.git('.', 'clone', '-q', '--bare', '--depth=1', url, 'work');
  await addCommits(box, 'work', 'main', base, 2);
  // The cluster drops the clone's boundary from its branch, and goes on from the commit below it.
  await box.git('source', 'reset', '-q', '--hard', first);
  const want = await push();
  const client = await negotiator(box, url, 'work');
  await client.connection.currentRefs();
  await client.fetch(want);
  expect(client.offers()).toEqual([[base]]);
  expect(client.report().filter!.commitsChecked).toBe(3);

  await box.git('work', 'fetch', '-q', '--unshallow', url, base);
  await client.fetch(want);
  expect(client.report().filter!.commitsChecked).toBe(4);
});

test('filters arrive with each push, and a crowd of them is swapped for a complete set', async () => {
  const { box, url, first } = await project();
  const tip = await addCommits(box, 'source', 'many', first, 70);
  const commits = (await box.git('source', 'rev-list', '--reverse', `${first}..${tip}`)).split('\n');
  const { connection, requests } = await negotiator(box, url, 'source');
  const pusher = await negotiator(box, url, 'source');
  connection.watch(() => {});
  await connection.retry();
  expect(commits.filter((id) => connection.filters.mayHave(id)).length).toBeLessThan(2);

  for (const [at, newId] of commits.entries()) {
    await pusher.push([{ name: 'refs/heads/many', oldId: commits[at - 1], newId }]);
    await expect.poll(() => connection.refs!.resolve('refs/heads/many'), { interval: 2 }).toBe(newId);
  }
  await expect.poll(() => connection.filters.count).toBeLessThan(40);
  expect(requests.map((request) => Object.keys(request)[0])).toEqual(['subscribe', 'refs']);
  expect([first, ...commits].every((id) => connection.filters.mayHave(id))).toBe(true);
});
