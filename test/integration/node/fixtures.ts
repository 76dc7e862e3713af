import { readdirSync } from 'node:fs';
import { expect } from 'vitest';
import { stored } from '../../../server/backend/records.ts';
import { packOf } from '../../support/packs.ts';
import { WideHistory } from '../../support/wide-history.ts';
import { listRefs } from '../../support/history.ts';
import { sandbox, type Sandbox } from '../../support/sandbox.ts';
import { watchedNode } from '../../support/watched-node.ts';
import { wireClient } from '../../support/wire-client.ts';

export const lines = (count: number, changed = -1) =>
  Array.from(
    { length: count },
    (_, i) => `line ${i * 7919} of the file${i === changed ? ', changed' : ''}\n`,
  ).join('');

/** A node, a work tree `a` with one pushed commit, and a connection. */
export async function published(options?: Parameters<typeof watchedNode>[1]) {
  const box = sandbox();
  const node = await watchedNode(box, options);
  await box.git('.', 'init', '-q', 'a');
  await box.git('a', 'remote', 'add', 'origin', node.repo);
  const first = await box.commit('a', { 'dir/file': lines(200) }, 'first');
  await box.git('a', 'push', '-q', 'origin', 'main');
  return { box, node, first, client: await wireClient(box, node.repo) };
}

export async function objectIds(box: Sandbox, repo: string) {
  return (await box.git(repo, 'cat-file', '--batch-all-objects', '--batch-check=%(objectname)')).split('\n');
}

/** A mirror clone of `url` must be sound and hold exactly the refs of `source` and what they reach. */
export async function expectMirror(box: Sandbox, url: string, source: string) {
  // A remote-tracking branch is the source's own note, and was never pushed.
  await box.git(source, 'update-ref', '-d', 'refs/remotes/origin/main');
  const clone = `mirror-${readdirSync(box.root).length}`;
  await box.git('.', 'clone', '-q', '--mirror', url, clone);
  await box.git(clone, 'fsck', '--full');
  expect(await listRefs(box, clone)).toEqual(await listRefs(box, source));
  const reachable = await box.git(source, 'rev-list', '--all', '--objects', '--no-object-names');
  expect(await objectIds(box, clone)).toEqual(reachable.split('\n').sort());
  return clone;
}

/** A node whose main branch has a generated history of `commits` commits, with five objects each. */
export async function withHistory(commits: number, options?: Parameters<typeof watchedNode>[1]) {
  const box = sandbox();
  const node = await watchedNode(box, options);
  const client = await wireClient(box, node.repo);
  const history = new WideHistory('history');
  /** Pushes more commits to main. */
  async function push(count: number, through = client) {
    const old = history.tip ?? '';
    const pack = packOf(history.commit(count));
    expect(await through.push([['refs/heads/main', old, history.tip]], pack)).toEqual(['']);
  }
  await push(commits);
  const manifest = async () =>
    stored.Manifest.decode((await node.folder.meta.get('manifests/80000000'))!.value);
  return { box, node, client, history, push, manifest };
}

export async function metric({ url }, name: string) {
  const text = await (await fetch(`${url}/-/metrics`)).text();
  return Number(new RegExp(`^${name} (.*)$`, 'm').exec(text)![1]);
}
