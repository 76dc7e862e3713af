import { expect, test } from 'vitest';
import { hex, raw, text } from '../../support/wire-client.ts';
import { published } from './fixtures.ts';

const name = Buffer.from('refs/heads/topic');

async function rewritten() {
  const setup = await published();
  const { box, node } = setup;
  const push = (refspec: string) =>
    box.git('a', 'push', '-q', node.repo.replace('//', '//ci:secret@'), refspec);
  const second = await box.commit('a', { other: 'x' }, 'second');
  await push(`${setup.first}:refs/heads/topic`);
  await push('main:topic');
  await box.git('a', 'commit', '-q', '--amend', '-m', 'rewritten');
  await push('+main:topic');
  await push(':topic');
  return { ...setup, second, third: await box.git('a', 'rev-parse', 'main') };
}

test('each update is recorded with its values and time, and forced ones are marked', async () => {
  const start = Math.floor(Date.now() / 1000);
  const { client, first, second, third } = await rewritten();
  const { entries } = (await client.ask({ history: { name } })).history;
  expect(
    entries.map((entry) => [entry.version, hex(entry.oldId), hex(entry.newId), entry.forced, entry.subject]),
  ).toEqual([
    [5, third, '', false, 'rewritten'],
    [4, second, third, true, 'rewritten'],
    [3, first, second, false, 'second'],
    [2, '', first, false, 'first'],
  ]);
  for (const { time } of entries) expect(time).toBeGreaterThanOrEqual(start);
});

test('a name with line breaks cannot forge a record', async () => {
  const { client, first } = await published();
  await client.push([['refs/heads/topic', '', first]], undefined, {
    who: { name: 'Zoë\nroot', email: 'z@example.com' },
  });
  const { entries } = (await client.ask({ history: { name } })).history;
  expect(entries).toMatchObject([{ who: { name: 'Zoë root', email: 'z@example.com' }, action: 'push' }]);
});

test('pages of all refs neither repeat nor skip, even while pushes arrive', async () => {
  const { client, first } = await published();
  await client.push(['a', 'b', 'c', 'd'].map((branch) => [`refs/heads/${branch}`, '', first]));
  const seen: string[] = [];
  let pageToken;
  do {
    const { history } = await client.ask({ history: { limit: 2, pageToken } });
    seen.push(...history.entries.map((entry) => `${entry.version} ${text(entry.name).slice(11)}`));
    await client.push([[`refs/tags/${seen.length}`, '', first]]);
    pageToken = history.nextPageToken;
  } while (pageToken.length > 0);
  expect(seen).toEqual(['2 a', '2 b', '2 c', '2 d', '1 main']);
});

test('a restore is a logged compare-and-swap, also after a deletion and a repack', async () => {
  const { box, node, client, second, third } = await rewritten();
  await client.ask({ repack: {} });
  const restore = (version: number, expected: string) =>
    client.ask({ restore: { name, version, expectedId: raw(expected) } });
  expect(hex((await restore(5, '')).restored.id)).toBe(third);
  await expect(restore(3, '')).rejects.toMatchObject({ code: 'CONFLICT' });
  await expect(restore(1, third)).rejects.toMatchObject({ code: 'NOT_FOUND' });
  await restore(3, third);
  const { entries } = (await client.ask({ history: { name, limit: 1 } })).history;
  expect(entries).toMatchObject([{ action: 'restore of version 3', forced: true, newId: raw(second) }]);
  await box.git('.', 'clone', '-q', '-b', 'topic', node.repo, 'b');
  expect(await box.git('b', 'rev-parse', 'HEAD')).toBe(second);
});
