import { expect } from 'vitest';
import { gitPack } from '../../support/packs.ts';
import { published } from '../node/fixtures.ts';

export const FORGETFUL = { historyMs: -2000, historyValues: 1, graceMs: 0 };

export async function blobKeys(node, prefix = '80000000/') {
  const keys: string[] = [];
  for await (const { key } of node.folder.chunks.list(prefix)) keys.push(key);
  return keys;
}

export const isStored = (client, prefix: string) =>
  client.ask({ resolve: { prefix } }).then(
    () => true,
    (error) => (error.code === 'MISSING_OBJECT' ? false : Promise.reject(error)),
  );

export async function expectSound(client) {
  expect((await client.ask({ scrub: {} })).scrub.problems).toEqual([]);
}

/** Holds the first call of a store method that `matches`, until `release`. */
export function hold(node, method: string, matches = () => true) {
  let reach, release;
  const reached = new Promise((resolve) => (reach = resolve));
  const released = new Promise((resolve) => (release = resolve));
  node.intercept[method] = (proceed, ...args) => {
    if (!matches(...args)) return proceed();
    delete node.intercept[method];
    reach();
    return released.then(proceed);
  };
  return { reached, release };
}

/** A repository with a deleted branch, whose commit `lost` is the parent of the unpushed `child`. */
export async function withGarbage(policy = {}) {
  const setup = await published({ policy: { ...FORGETFUL, ...policy } });
  const { box, client, first } = setup;
  await box.git('a', 'checkout', '-q', '--detach');
  const lost = await box.commit('a', { secret: 'a password\n' });
  const child = await box.commit('a', { other: 'text\n' });
  await client.push([['refs/heads/topic', '', lost]], await gitPack(box, 'a', lost, `^${first}`));
  await client.push([['refs/heads/topic', lost, '']]);
  await box.git('a', 'checkout', '-q', 'main');
  return { ...setup, lost, child };
}
