import { randomBytes } from 'node:crypto';
import { expect, test } from 'vitest';
import { openDataFolder } from '../../../server/backend/data-folder.ts';
import { Keyring } from '../../../server/backend/keyring.ts';
import { copyInstallation } from '../../../server/service/copy.ts';
import { watchedNode } from '../../support/watched-node.ts';
import { wireClient } from '../../support/wire-client.ts';
import {
  branchesOf,
  eventually,
  hooked,
  hooksOf,
  NO_RETRY,
  OPTIONS,
  SECRET,
  startReceiver,
} from './fixtures.ts';

const keysOf = async (node, pattern) => (await node.contents()).filter((key) => pattern.test(key));
const untilIdle = (node) => eventually(() => keysOf(node, /^locks\/webhooks/)).toEqual([]);
const metrics = async (node) =>
  (await (await fetch(`${node.url}/-/metrics`)).text()).match(/^git_dht_webhooks?_[df].*/gm);

test('a failing update is retried with the same id, is never skipped, and delays no other hook', async () => {
  const { box, node, receiver, hooks, create } = await hooked();
  const [hanging, healthy] = [await startReceiver(box), await startReceiver(box)];
  hanging.answer = () => new Promise(() => {});
  receiver.answer = () => 503;
  await create('before');
  for (const { url } of [hanging, healthy]) await hooks.add(url);
  await create('b', 'a');
  await create('0');
  expect(branchesOf(await healthy.events(3))).toEqual(['a', 'b', '0']);
  await eventually(async () => (await hooks.first()).failures).toBeGreaterThan(2);
  const failing = await hooks.first();
  expect(failing.pending).toBe(4);
  expect(failing.attempts[0]).toMatchObject({ status: 503, error: expect.stringContaining('503') });
  expect(new Set(receiver.requests.map(({ headers }) => headers['x-github-delivery']))).toEqual(
    new Set([failing.attempts[0].delivery]),
  );
  expect(await metrics(node)).toContain('git_dht_webhooks_failing 1');

  receiver.answer = () => 204;
  expect(branchesOf(await receiver.events(4))).toEqual(['before', 'a', 'b', '0']);
  await eventually(() => metrics(node)).toEqual([
    'git_dht_webhook_deliveries_total{outcome="delivered"} 7',
    `git_dht_webhook_deliveries_total{outcome="failed"} ${receiver.requests.length - 4}`,
    'git_dht_webhooks_failing 0',
  ]);
  expect(await hooks.first()).toMatchObject({ pending: 0, failures: 0, retryAt: 0 });
  expect(node.logged.map(({ msg }) => msg)).toEqual([
    'a webhook fails, and will be retried',
    'a webhook works again',
  ]);
});

test('adding a hook again retries at once, with a new secret or password only if one is given', async () => {
  const { receiver, hooks, create } = await hooked(NO_RETRY);
  receiver.answer = () => 401;
  await create('a');
  const { id } = await hooks.first();
  for (const [count, again] of [
    [1, [receiver.url.replace('//', '//me:pw@'), '']],
    [2, [id, 'another']],
    [3, [receiver.url, '']],
  ]) {
    await eventually(async () => (await hooks.first()).attempts.length).toBe(count);
    expect(await hooks.add(...again)).toMatchObject({ created: false, secret: '', hooks: [{ id }] });
  }
  await eventually(() => receiver.requests.length).toBe(4);
  const [signatures, logins] = ['x-hub-signature-256', 'authorization'].map((name) =>
    receiver.requests.map(({ headers }) => headers[name]),
  );
  expect(signatures.map((each) => signatures.indexOf(each))).toEqual([0, 0, 2, 2]);
  expect(logins).toEqual([undefined, ...Array(3).fill(`Basic ${btoa('me:pw')}`)]);
});

test('one node delivers at a time, and one that has lost its lock cannot move the cursor', async () => {
  const { box, node, receiver, hooks, create } = await hooked();
  const answers = [];
  receiver.answer = () => new Promise((resolve) => answers.push(resolve));
  await create('a', 'b');
  await eventually(() => answers.length).toBe(1);
  const other = await watchedNode(box, OPTIONS);
  await eventually(() => other.calls.some(({ args }) => /^locks\/webhooks\/./.test(args[0]))).toBe(true);
  expect(answers.length).toBe(1);

  const [lock] = await keysOf(node, /^locks\/webhooks/);
  await node.folder.meta.transact({ expect: [], delete: [lock.split('@')[0]] });
  await eventually(() => answers.length).toBe(2);
  node.calls.length = 0;
  answers[0](204);
  await eventually(() => node.calls.some(({ name }) => name === 'meta.transact')).toBe(true);
  await node.close();
  expect(await hooksOf(await wireClient(box, other.repo)).first()).toMatchObject({
    pending: 2,
    attempts: [],
  });
  await expect(hooks.list()).rejects.toThrow();
  receiver.answer = () => 204;
  answers[1](204);
  expect(branchesOf(await receiver.events(3))).toEqual(['a', 'a', 'b']);
});

test('a node that stops hands its work over, and a push to a repository without hooks reads nothing of them', async () => {
  const { box, node, receiver, create } = await hooked();
  receiver.answer = () => new Promise(() => {});
  await create('a');
  await eventually(() => receiver.requests.length).toBe(1);
  await node.close();
  expect(await keysOf(node, /^locks\/webhooks/)).toEqual([]);
  receiver.answer = () => 204;
  const other = await watchedNode(box, OPTIONS);
  expect(branchesOf(await receiver.events(1))).toEqual(['a']);
  await untilIdle(other);
  await other.close();

  const third = await watchedNode(box, OPTIONS);
  await eventually(() => third.calls.some(({ args }) => /^webhook-cursors\/./.test(args[0]))).toBe(true);
  await third.count(() => box.git('a', 'push', '-q', `${third.url}/plain.git`, 'main'));
  expect(third.calls.filter(({ args }) => JSON.stringify(args[0])?.includes('webhook'))).toEqual([]);
});

test('a repository that cannot be read is a failed attempt, and is tried again', async () => {
  const { box, node, receiver, hooks, create } = await hooked(NO_RETRY);
  receiver.answer = () => 500;
  await create('a');
  await eventually(async () => (await hooks.first()).failures).toBe(1);
  await node.close();
  const cold = await watchedNode(box, OPTIONS);
  cold.intercept['chunks.get'] = (proceed, key) =>
    key.endsWith('.chunk') ? Promise.reject(new Error('no disk')) : proceed();
  const again = hooksOf(await wireClient(box, cold.repo));
  receiver.answer = () => 204;
  await again.add(receiver.url);
  await eventually(async () => (await again.first()).attempts[0].error).toMatch(
    /cannot prepare the event.*no disk/,
  );
  delete cold.intercept['chunks.get'];
  expect(branchesOf(await receiver.events(1))).toEqual(['a']);
});

test('expiry keeps what a hook has not delivered, and a purge drops it and leaves a gap', async () => {
  const { box, client, first, receiver, hooks } = await hooked({
    ...NO_RETRY,
    policy: { graceMs: 0, historyMs: -60_000, historyValues: 1 },
  });
  receiver.answer = () => 500;
  const push = (...refspecs) => box.git('a', 'push', '-qf', 'origin', ...refspecs);
  const kept = await box.commit('a', { kept: '1' });
  await push('HEAD:refs/heads/gone');
  await push(':gone');
  const leaked = await box.commit('a', { leaked: '1' });
  await push('HEAD:main');
  await push(`${first}:refs/heads/main`);
  await eventually(async () => (await hooks.first()).failures).toBe(1);
  expect((await client.ask({ gc: {} })).gc).toMatchObject({ updates: 0, objects: 0 });
  expect(await hooks.first()).toMatchObject({ pending: 4, gaps: [] });

  expect((await client.ask({ gc: { purge: ['refs/heads/main'] } })).gc).toMatchObject({
    updates: 3,
    objects: 2,
  });
  expect(await hooks.first()).toMatchObject({ pending: 3, gaps: [{ updates: 2 }] });
  receiver.answer = () => 204;
  await hooks.add(receiver.url);
  const events = await receiver.events(3);
  expect(branchesOf(events)).toEqual(['gone', 'gone', 'main']);
  expect(events.map(({ head_commit: head }) => head?.id)).toEqual([kept, undefined, first]);
  expect(JSON.stringify(events)).not.toContain(leaked);
  await eventually(async () => (await hooks.first()).pending).toBe(0);
  expect((await client.ask({ gc: {} })).gc.updates).toBe(2);
});

test('a purge during a backlog stops the updates that were read before it', async () => {
  const { client, first, receiver, create } = await hooked();
  let answer;
  receiver.answer = () => new Promise((resolve) => (answer = resolve));
  await create('a', 'purged', 'z');
  await client.push([['refs/heads/purged', first, '']]);
  await eventually(() => answer).toBeDefined();
  await client.ask({ gc: { purge: ['refs/heads/purged'] } });
  receiver.answer = () => 204;
  answer(204);
  expect(branchesOf(await receiver.events(2))).toEqual(['a', 'z']);
});

test('a rename keeps the hooks, and a deletion removes them', async () => {
  const { box, node, client, receiver, hooks, create } = await hooked(NO_RETRY);
  receiver.answer = () => 500;
  await create('a');
  await eventually(async () => (await hooks.first()).failures).toBe(1);
  await client.ask({ rename: { newName: 'other/name' } });
  await client.ask({ create: {} });
  await box.git('a', 'push', '-q', 'origin', 'main');
  expect(await hooks.list()).toEqual([]);

  const renamed = await wireClient(box, `${node.url}/other/name.git`);
  receiver.answer = () => 204;
  await hooksOf(renamed).add(receiver.url);
  expect(await receiver.events(1)).toMatchObject([
    { ref: 'refs/heads/a', repository: { clone_url: 'http://git.test/other/name.git' } },
  ]);
  await renamed.ask({ delete: {} });
  await eventually(() => keysOf(node, /webhook/)).toEqual([]);
});

test('a copy goes on where the original was, with the same ids, and its secrets are encrypted', async () => {
  const { box, node, receiver, hooks, create } = await hooked(NO_RETRY);
  await create('a');
  await eventually(async () => (await hooks.first()).pending).toBe(0);
  receiver.answer = () => 500;
  await create('b');
  await eventually(async () => (await hooks.first()).failures).toBe(1);
  const folder = await openDataFolder(box.path('backup'));
  box.defer(() => Promise.all([folder.meta.close(), folder.chunks.close()]));
  const backup = { ...folder, keyring: new Keyring([randomBytes(32)]) };
  await copyInstallation(node.folder, backup, () => {});
  const stored = async ({ meta }) => (await meta.get('sealed/webhooks/80000000')).value.toString('latin1');
  expect(await stored(node.folder)).toContain(SECRET);
  expect(await stored(backup)).not.toMatch(/secret|127\.0/);

  receiver.answer = () => 204;
  const restored = await watchedNode(box, { ...OPTIONS, ...backup });
  await hooksOf(await wireClient(box, restored.repo)).add(receiver.url, '');
  expect(branchesOf(await receiver.events(2))).toEqual(['a', 'b']);
  expect(receiver.requests[2].headers).toEqual(receiver.requests[1].headers);
});
