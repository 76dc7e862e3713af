import { readFileSync, rmSync, writeFileSync } from 'node:fs';
import { expect, test, vi } from 'vitest';
import { listRefs, randomHistory } from '../../support/history.ts';
import { project } from '../agent/project.ts';
import { addCommits, negotiator } from './client.ts';

const MAIN = 'refs/heads/main';

async function pusher(format = 'sha1') {
  const made = await project(format);
  const client = await negotiator(made.box, made.url, 'source');
  await client.connection.currentRefs();
  /** What a fresh clone holds, which git has checked. */
  const clusterRefs = async (url = made.url) => {
    await made.box.git('.', '-c', 'transfer.fsckObjects', 'clone', '-q', '--mirror', url, 'check');
    return listRefs(made.box, 'check');
  };
  const gitBytes = async (repo: string, revisions: string[]) => {
    const args = ['pack-objects', '--revs', '--thin', '--delta-base-offset', '--stdout', '-q'];
    return (await made.box.gitBytes(repo, args, { input: `${revisions.join('\n')}\n` })).length;
  };
  return { ...made, client, clusterRefs, gitBytes };
}

test.each([1, 10_000])('%i new commits go with one request, which assumes the frontier', async (count) => {
  const { box, first, client, clusterRefs } = await pusher();
  const newId = await addCommits(box, 'source', 'topic', first, count);
  expect(await client.push([{ name: 'refs/heads/topic', newId }])).toEqual([undefined]);
  expect(client.offers()).toEqual([[first]]);
  expect(client.report()).toMatchObject({ roundTrips: 1, objects: 3 * count, filter: { skipped: count } });
  expect(await clusterRefs()).toEqual({ [MAIN]: first, 'refs/heads/topic': newId });
});

test('a saturated filter costs one more round, and no more objects', async () => {
  const { box, first, client, clusterRefs } = await pusher();
  const newId = await addCommits(box, 'source', 'topic', first, 5);
  client.fill(1);
  expect(await client.push([{ name: 'refs/heads/topic', newId }])).toEqual([undefined]);
  expect(client.offers()).toEqual([[newId], [first]]);
  expect(client.report()).toMatchObject({ roundTrips: 2, falsePositives: 1, objects: 15 });
  expect(await clusterRefs()).toEqual({ [MAIN]: first, 'refs/heads/topic': newId });
});

test('a cluster that has lost what its refs named gets all of it in a third round', async () => {
  const { box, node, first, push, client, clusterRefs } = await pusher();
  const second = await push('side');
  await client.connection.currentRefs();
  await node.stop();
  rmSync(node.data, { recursive: true });
  await node.start();
  const newId = await addCommits(box, 'source', 'topic', second, 1);
  expect(await client.push([{ name: MAIN, newId }])).toEqual([undefined]);
  expect(client.offers()).toEqual([[second], [first], []]);
  expect(await clusterRefs()).toEqual({ [MAIN]: newId });
});

test('stale refs lose to the compare-and-swap, alone or, if atomic, with the rest', async () => {
  const { box, first, push, client, clusterRefs } = await pusher();
  const theirs = await push();
  const newId = await addCommits(box, 'source', 'topic', first, 1);
  const updates = [
    { name: MAIN, oldId: first, newId },
    { name: 'refs/heads/topic', newId },
  ];
  expect(await client.push(updates, { atomic: true })).toEqual([expect.any(String), expect.any(String)]);
  expect(await client.push(updates)).toEqual([expect.any(String), undefined]);
  expect(client.report()).toMatchObject({ roundTrips: 1, refused: 1 });
  expect(await clusterRefs()).toEqual({ [MAIN]: theirs, 'refs/heads/topic': newId });
});

test('a deletion and a known commit send no pack, and hide no real push', async () => {
  const { box, first, client, clusterRefs } = await pusher();
  const newId = await addCommits(box, 'source', 'topic', first, 2);
  const updates = [{ name: 'refs/heads/topic', newId }];
  await client.push(updates);
  const real = client.report();

  await client.connection.currentRefs();
  const middle = await box.git('source', 'rev-parse', 'topic~');
  await client.push([{ name: 'refs/heads/middle', newId: middle }]);
  expect(client.offers()).toEqual([[middle]]);
  await client.push([{ name: 'refs/heads/topic', oldId: newId }]);
  expect(client.report()).toEqual(real);
  expect(await clusterRefs()).toEqual({ [MAIN]: first, 'refs/heads/middle': middle });
});

test.each([
  [1, 'sha1'],
  [2, 'sha1'],
  [3, 'sha256'],
] as const)(
  'random history %i (%s), pushed in pieces, arrives whole in about the bytes of git',
  async (seed, hash) => {
    const { box, node, clusterRefs, gitBytes } = await pusher();
    const { commits, refs } = await randomHistory(box, 'random', { seed, hash, commits: 80 });
    const url = node.repo('team/random');
    const client = await negotiator(box, url, 'random');
    const pieces = commits.filter((_, at) => at % 8 === 7);
    const bytes = { ours: 0, gits: 0 };
    for (const [at, newId] of pieces.entries()) {
      expect(await client.push([{ name: `refs/pieces/${at}`, newId }])).toEqual([undefined]);
      bytes.ours += client.report().bytesSent;
      bytes.gits += await gitBytes('random', [newId, ...pieces.slice(0, at).map((id) => `^${id}`)]);
      await client.connection.currentRefs();
    }
    // Git's own commands and capabilities take about 200 bytes a push.
    expect(bytes.ours).toBeLessThan(1.1 * (bytes.gits + 200 * pieces.length));
    const updates = Object.entries(refs).map(([name, newId]) => ({
      name: Buffer.from(name).toString('latin1'),
      newId,
    }));
    expect(await client.push(updates)).toEqual(updates.map(() => undefined));
    expect(client.requests).toHaveLength(1);
    expect(await clusterRefs(url)).toMatchObject(refs);
  },
);

test('a one-file push in a wide tree reads a few trees, here and in git, and sends a delta', async () => {
  const { box, first, client, clusterRefs, gitBytes } = await pusher();
  const text = Array.from({ length: 2000 }, (_, line) => `${line * 7919}\n`).join('');
  const files = Array.from({ length: 8000 }, (_, at) => {
    const path = `${at % 20}/${Math.floor(at / 20) % 20}/${Math.floor(at / 400)}/file`;
    return `M 644 inline ${path}\ndata <<END\n${at === 0 ? text : at}\nEND\n`;
  });
  const header = `commit refs/heads/wide\ncommitter Test <test@example.com> 1 +0000\ndata 0\n`;
  const change = `M 644 inline 0/0/0/file\ndata <<END\n${text}more\nEND\n`;
  await box.gitBytes('source', ['fast-import', '--quiet'], {
    input: `${header}from ${first}\n${files.join('')}`,
  });
  await box.git('source', 'push', '-q', 'origin', 'wide');
  const oldId = await box.git('source', 'rev-parse', 'wide');
  await box.gitBytes('source', ['fast-import', '--quiet'], { input: `${header}from ${oldId}\n${change}` });
  const newId = await box.git('source', 'rev-parse', 'wide');
  await box.git('source', 'config', 'user.name', 'Test');

  // The agent passes none of Git's variables on, so a wrapper turns the trace on.
  const [git, trace] = [`${await box.git('.', '--exec-path')}/git`, box.path('pack-access')];
  writeFileSync(box.path('git'), `#!/bin/sh\nGIT_TRACE_PACK_ACCESS='${trace}' exec '${git}' "$@"\n`, {
    mode: 0o755,
  });
  vi.resetModules();
  vi.stubEnv('PATH', `${box.root}:${process.env.PATH}`);
  const traced = await (await import('./client.ts')).negotiator(box, client.connection.url.href, 'source');
  vi.unstubAllEnvs();
  await traced.push([{ name: 'refs/heads/wide', oldId, newId }]);

  const { plan, objects, bytesSent } = traced.report();
  expect(plan).toMatchObject({ strategy: 'sparse', estimates: [{ padded: false }, { padded: true }] });
  expect(plan!.treesVisited).toBeLessThan(25);
  expect(readFileSync(trace, 'utf8').split('\n').length).toBeLessThan(100);
  expect(objects).toBe(6);
  expect(bytesSent).toBeLessThan((await gitBytes('source', [newId, `^${oldId}`])) + 200);
  expect(await clusterRefs()).toMatchObject({ 'refs/heads/wide': newId });
});

test.each(['replace', 'graft'])('a %s does not cut the pushed history', async (kind) => {
  const { box, first, client, clusterRefs } = await pusher();
  const newId = await addCommits(box, 'source', 'topic', first, 40);
  if (kind === 'replace') await box.git('source', 'replace', '--graft', newId, first);
  else writeFileSync(box.path('source/.git/info/grafts'), `${newId} ${first}\n`);
  await client.push([{ name: MAIN, oldId: first, newId }]);
  expect(client.report().objects).toBe(120);
  expect(await clusterRefs()).toEqual({ [MAIN]: newId });
});

test.each(['--depth=1', '--filter=blob:none', '--filter=tree:0'])(
  'a clone made with %s can push',
  async (flag) => {
    const { box, url, push, clusterRefs } = await pusher();
    const oldId = await push();
    await box.git('.', 'clone', '-q', flag, url, 'work');
    const newId = await box.commit('work', { 'folder/file': 'changed', 'odd\nname': 'new' });
    const client = await negotiator(box, url, 'work');
    expect(await client.push([{ name: MAIN, oldId, newId }])).toEqual([undefined]);
    expect(client.report().objects).toBe(5);
    expect(await clusterRefs()).toEqual({ [MAIN]: newId });
  },
);

test('a shallow clone cannot publish a history that it lacks, and is told the way out', async () => {
  const { box, node, url, push } = await pusher();
  const newId = await push();
  await box.git('.', 'clone', '-q', '--depth=1', url, 'work');
  const client = await negotiator(box, node.repo('team/other'), 'work');
  await expect(client.push([{ name: MAIN, newId }])).rejects.toThrow('git fetch --unshallow');
});

test('tags of a commit, a tag, a tree and a blob all arrive', async () => {
  const { box, client, clusterRefs } = await pusher();
  const targets = { commit: 'main', nested: 'commit', tree: 'main^{tree}', blob: 'main:folder/file' };
  for (const [name, target] of Object.entries(targets)) {
    await box.git('source', 'tag', '-m', name, name, target);
    const newId = await box.git('source', 'rev-parse', name);
    expect(await client.push([{ name: `refs/tags/${name}`, newId }])).toEqual([undefined]);
  }
  expect(await listRefs(box, 'source')).toMatchObject(await clusterRefs());
});
