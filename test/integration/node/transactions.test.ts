import { expect, test } from 'vitest';
import { gitPack } from '../../support/packs.ts';
import { watchedNode } from '../../support/watched-node.ts';
import { wireClient } from '../../support/wire-client.ts';
import { published } from './fixtures.ts';

async function siblings(box, first: string, count: number) {
  const pushes = [];
  for (let i = 0; i < count; i++) {
    const id = await box.git('a', 'commit-tree', '-p', first, '-m', `sibling ${i}`, `${first}^{tree}`);
    pushes.push({ id, pack: await gitPack(box, 'a', id, `^${first}`) });
  }
  return pushes;
}

test('a small push is one read, one wave of puts and one swap', async () => {
  const { box, node, client, first } = await published();
  const [{ id, pack }] = await siblings(box, first, 1);
  const events: string[] = [];
  node.intercept['chunks.put'] = async (proceed) => {
    events.push('start');
    await proceed();
    events.push('done');
  };
  node.intercept['meta.transact'] = (proceed) => (events.push('swap'), proceed());
  const counts = await node.count(() => client.push([['refs/heads/main', first, id]], pack));
  expect(counts).toEqual({ 'meta.get': 1, 'chunks.put': 3, 'meta.transact': 1 });
  expect(events).toEqual(['start', 'start', 'start', 'done', 'done', 'done', 'swap']);
});

test('pushes that arrive during a swap share the next', async () => {
  const { node, client, first } = await published();
  const count = 12;
  node.intercept['meta.transact'] = async (proceed) => {
    await expect
      .poll(() => node.calls.filter(({ name }) => name === 'meta.get').length)
      .toBeGreaterThanOrEqual(count);
    // Each push needs nothing more from outside the process, so it is queued before this is answered.
    await client.refs();
    await client.refs();
    return proceed();
  };
  const counts = await node.count(() =>
    Promise.all(Array.from({ length: count }, (_, i) => client.push([[`refs/heads/b${i}`, '', first]]))),
  );
  expect(counts['meta.transact']).toBeLessThanOrEqual(2);
  expect(Object.keys(await client.refs())).toHaveLength(count + 2);
});

test('on two nodes, pushes to different branches all land and a race for one has one winner', async () => {
  const { box, client, first } = await published();
  const clients = [client, await wireClient(box, (await watchedNode(box)).repo)];
  const pushes = await siblings(box, first, 24);
  const results = await Promise.all(
    pushes.map(({ id, pack }, i) =>
      clients[i % 2].push(
        [
          [`refs/heads/own/${i}`, '', id],
          ['refs/heads/main', first, id],
        ],
        pack,
      ),
    ),
  );
  expect(results.map(([own]) => own)).toEqual(pushes.map(() => ''));
  const winners = pushes.filter((_, i) => results[i][1] === '').map(({ id }) => id);
  const refs = await client.refs();
  expect(winners).toEqual([refs['refs/heads/main']]);
  expect(pushes.map((_, i) => refs[`refs/heads/own/${i}`])).toEqual(pushes.map(({ id }) => id));
  await box.git('.', 'clone', '-q', (await watchedNode(box)).repo, 'b');
  await box.git('b', 'fsck', '--full');
});

test('two first pushes to one name make one repository', async () => {
  const { box, node, first } = await published();
  const urls = [node.url, (await watchedNode(box)).url].map((url) => `${url}/team/new.git`);
  const clients = await Promise.all(urls.map((url) => wireClient(box, url)));
  const pack = await gitPack(box, 'a', 'main');
  await Promise.all(clients.map((client, i) => client.push([[`refs/heads/b${i}`, '', first]], pack)));
  expect(await clients[0].refs()).toMatchObject({ 'refs/heads/b0': first, 'refs/heads/b1': first });
});

test.each([true, false])(
  'a swap whose answer is lost is resolved by reading (applied: %s)',
  async (applied) => {
    const { node, client, first } = await published();
    node.intercept['meta.transact'] = async (proceed) => {
      delete node.intercept['meta.transact'];
      if (applied) await proceed();
      throw new Error('connection reset');
    };
    expect(await client.push([['refs/heads/x', '', first]])).toEqual(['']);
    const { history } = await client.ask({ history: { name: Buffer.from('refs/heads/x') } });
    expect(history.entries).toHaveLength(1);
  },
);

test.each(['meta.transact', 'chunks.put'])('a push is not acknowledged while %s fails', async (method) => {
  const { box, node, client, first } = await published();
  await box.commit('a', { other: 'x' });
  node.intercept[method] = () => Promise.reject(new Error('the disk is on fire'));
  expect(await box.tryGit('a', ['push', 'origin', 'main'])).toMatchObject({
    status: 1,
    stderr: expect.stringContaining('on fire'),
  });
  expect((await client.refs())['refs/heads/main']).toBe(first);
  delete node.intercept[method];
  await box.git('a', 'push', '-q', 'origin', 'main');
});

test('each ref is refused for its own cause', async () => {
  const { box, client, first } = await published();
  await client.push([
    ['refs/heads/a', '', first],
    ['refs/heads/d/e', '', first],
  ]);
  const tree = await box.git('a', 'rev-parse', 'main^{tree}');
  const cases = [
    ['refs/heads/fine', '', first, /^$/],
    ['refs/heads/fine/below', '', first, /beside refs\/heads\/fine;/],
    ['refs/heads/a/b', '', first, /beside refs\/heads\/a;/],
    ['refs/heads/d', '', first, /beside refs\/heads\/d\/e;/],
    ['refs/heads/a..b', '', first, /invalid ref name/],
    ['HEAD', '', first, /invalid ref name/],
    ['refs/heads/tree', '', tree, /must name a commit, not a tree/],
    ['refs/heads/absent', '', '12'.repeat(20), /missing object/],
    ['refs/heads/gone', first, first, /has been deleted/],
    ['refs/heads/main', first, '', /default branch/],
    ['refs/tags/twice', '', first, /twice/],
    ['refs/tags/twice', '', tree, /twice/],
  ];
  expect(await client.push(cases)).toEqual(cases.map((row) => expect.stringMatching(row[3])));
  expect(Object.keys(await client.refs())).toEqual([
    'HEAD',
    'refs/heads/a',
    'refs/heads/d/e',
    'refs/heads/fine',
    'refs/heads/main',
  ]);
});

test('an atomic push applies whole or not at all, and may replace a by a/b', async () => {
  const { client, first } = await published();
  await client.push([['refs/heads/a', '', first]]);
  const before = await client.refs();
  const replace = [
    ['refs/heads/a/b', '', first],
    ['refs/heads/a', first, ''],
  ];
  const refusals = await client.push([...replace, ['refs/heads/main/x', '', first]], undefined, {
    atomic: true,
  });
  expect(refusals.map((refusal) => refusal.split(' ')[0])).toEqual(['atomic', 'atomic', 'it']);
  expect(await client.refs()).toEqual(before);
  expect(await client.push(replace, undefined, { atomic: true })).toEqual(['', '']);
  expect(Object.keys(await client.refs())).toEqual(['HEAD', 'refs/heads/a/b', 'refs/heads/main']);
});

test('HEAD can be moved to an existing branch only, which frees the old one', async () => {
  const { client, first } = await published();
  const setHead = () => client.ask({ setHead: { branch: Buffer.from('refs/heads/trunk') } });
  await expect(setHead()).rejects.toMatchObject({ code: 'NOT_FOUND' });
  await client.push([['refs/heads/trunk', '', first]]);
  await setHead();
  await client.push([['refs/heads/main', first, '']]);
  expect(await client.refs()).toEqual({ HEAD: 'refs/heads/trunk', 'refs/heads/trunk': first });
});

test('a push in another object format is refused', async () => {
  const { client } = await published();
  const pushing = client.push([['refs/heads/x', '', '12'.repeat(32)]], undefined, { objectFormat: 'sha256' });
  await expect(pushing).rejects.toThrow('uses sha1 ids and yours uses sha256');
});

test.each(['--atomic', '--no-atomic'])(
  'git push %s is not told of a rejection when its swap applied and was never confirmed',
  async (mode) => {
    const { box, node, client } = await published();
    const id = await box.commit('a', { other: 'x' });
    node.intercept['meta.transact'] = async (proceed) => {
      await proceed();
      throw new Error('connection reset');
    };
    const { status, stderr } = await box.tryGit('a', ['push', mode, 'origin', 'main', 'main:other']);
    expect(await client.refs()).toMatchObject({ 'refs/heads/main': id, 'refs/heads/other': id });
    expect(stderr).not.toContain('rejected');
    expect(stderr).toContain('fetch to see whether it applied');
    expect(stderr).toMatch(/\[remote failure\] +main -> other/);
    expect(status).toBe(1);
  },
);
