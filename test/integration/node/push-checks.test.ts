import { join } from 'node:path';
import { expect, test } from 'vitest';
import { protectedRefsCheck } from '../../../server/hooks/protected-refs.ts';
import { PushProcessor, type PushCheck } from '../../../server/push/push.ts';
import { Pins, Repositories } from '../../../server/repository/repository.ts';
import { planMemory } from '../../../server/worker/memory.ts';
import { Workers } from '../../../server/worker/workers.ts';
import { DEFAULT_LIMITS } from '../../support/limits.ts';
import { DIST } from '../../support/sandbox.ts';
import { published } from './fixtures.ts';

const ZERO = '0'.repeat(40);

/** A repository with the branches main, a and b, and a way to push to it through other checks than a node's. */
async function setUp() {
  const { box, node, first, client } = await published();
  await box.git('a', 'push', '-q', 'origin', 'main:a', 'main:b');
  const { caches, folder } = node;
  const workers = new Workers({
    ...planMemory({}),
    workerFile: join(DIST, 'lib/node-worker.js'),
    scratch: box.root,
    pageCache: caches.pages.memory,
  });
  box.defer(() => workers.close());
  const repository = new Repositories({ ...folder, caches, workers, pins: new Pins() }).open('team/project');
  async function remove(branches: string[], checks: PushCheck[], atomic = false) {
    const pushes = new PushProcessor(workers, DEFAULT_LIMITS, { checks, afterPush() {} });
    const { refusals } = await pushes.push(repository, {
      snapshot: await repository.snapshot(),
      updates: branches.map((branch) => ({ name: `refs/heads/${branch}`, oldId: first, newId: ZERO })),
      atomic,
      who: { name: 'Test', email: '' },
      input: [],
      signal: new AbortController().signal,
    });
    return refusals;
  }
  const branches = async () => Object.keys(await client.refs()).filter((name) => name !== 'HEAD');
  return { client, remove, branches };
}

const refusing =
  (branch: string, refusal: string): PushCheck =>
  async () =>
  ({ name }) =>
    name === `refs/heads/${branch}` ? refusal : undefined;

test('the first check that refuses an update counts, and the other updates apply unless the push is atomic', async () => {
  const { remove, branches } = await setUp();
  const checks = [() => undefined, refusing('a', 'first'), refusing('a', 'second')];
  expect(await remove(['a', 'b'], checks, true)).toEqual(['first', expect.stringContaining('atomic')]);
  expect(await branches()).toHaveLength(3);
  expect(await remove(['a', 'b'], checks)).toEqual(['first', undefined]);
  expect(await branches()).toEqual(['refs/heads/a', 'refs/heads/main']);
});

test('a check that throws fails the whole push', async () => {
  const { remove, branches } = await setUp();
  await expect(remove(['a', 'b'], [() => Promise.reject(new Error('no verdict'))])).rejects.toThrow(
    'no verdict',
  );
  expect(await branches()).toHaveLength(3);
});

test('a ref that another node protects just before the commit is not deleted', async () => {
  const { client, remove } = await setUp();
  const protectMeanwhile = async () => void (await client.ask({ protect: { add: ['refs/heads/a'] } }));
  expect(await remove(['a', 'b'], [protectedRefsCheck, protectMeanwhile])).toEqual([
    expect.stringContaining('is protected'),
    undefined,
  ]);
});
