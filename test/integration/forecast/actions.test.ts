import { readFileSync, renameSync } from 'node:fs';
import { afterEach, expect, test, vi } from 'vitest';
import * as actions from '../../../agent/commands/branch-actions.ts';
import { numbered, team } from './team.ts';

afterEach(() => vi.unstubAllEnvs());

/** The actions run in this process, so it gets the sandbox's home. `offline` takes the remote away. */
async function acting() {
  const parts = await team();
  const { box } = parts;
  for (const name of ['HOME', 'GIT_CONFIG_NOSYSTEM', 'LC_ALL']) vi.stubEnv(name, box.env[name]);
  vi.stubEnv('GIT_CONFIG_GLOBAL', box.path('.gitconfig'));
  const branch = (name: string, id: string) => ({
    id,
    branch: { name: `origin/${name}`, source: `refs/heads/${name}` },
  });
  const offline = () => renameSync(box.path('host.git'), box.path('gone.git'));
  return { ...parts, cwd: box.path('work'), branch, offline };
}

test('a branch that was never fetched is checked out offline, here or in a worktree, and tracks its remote', async () => {
  const { box, cwd, git, push, branch, offline, first } = await acting();
  const topic = branch('team/topic', await push('team/topic', { topic: '' }, { from: first }));
  const taken = branch('taken', await push('taken', { taken: '' }, { from: first }));
  offline();
  expect(await actions.checkOut(cwd, topic)).toBe('team/topic');
  expect(await git('status', '-sb')).toBe('## team/topic...origin/team/topic');

  await git('branch', 'taken', first);
  await actions.addWorktree(cwd, taken, box.path('linked'));
  expect(await box.git('linked', 'status', '-sb')).toBe('## origin-taken...origin/taken');
  await actions.addWorktree(cwd, topic, box.path('detached'));
  expect(await box.git('detached', 'rev-parse', 'HEAD')).toBe(topic.id);

  await box.commit('detached', { unnamed: '' });
  expect([
    await actions.commitsOnlyInHead(cwd),
    await actions.commitsOnlyInHead(box.path('detached')),
  ]).toEqual([0, 1]);
});

test('a merge keeps uncommitted changes, and stops at conflicts', async () => {
  const { box, cwd, git, push, write, branch, offline, first } = await acting();
  const clean = branch('clean', await push('clean', { a: numbered({ 1: 'theirs' }) }, { from: first }));
  const conflicting = branch('other', await push('other', { b: 'theirs\n' }, { from: first }));
  offline();
  await box.commit('work', { b: 'mine\n' });
  write('a', numbered({ 20: 'uncommitted' }));
  expect(await actions.merge(cwd, clean)).toBe('done');
  expect(await git('log', '-1', '--format=%s')).toBe("Merge remote-tracking branch 'origin/clean'");
  expect(readFileSync(box.path('work/a'), 'utf8')).toBe(numbered({ 1: 'theirs', 20: 'uncommitted' }));

  expect(await actions.merge(cwd, conflicting)).toBe('conflicts');
  await expect(actions.rebase(cwd, clean)).rejects.toThrow('still have conflicts');
  await git('merge', '--abort');
  expect(readFileSync(box.path('work/a'), 'utf8')).toContain('uncommitted');
});

test("a rebase keeps the user's commit that a force push has dropped, and an old row moves no ref back", async () => {
  const { box, cwd, git, push, branch, first } = await acting();
  await box.commit('work', { mine: '' }, 'Mine');
  await git('push', '-q');
  const forced = branch('main', await push('main', { theirs: '' }, { message: 'Theirs' }));
  expect(await actions.rebase(cwd, forced)).toBe('done');
  expect(await git('log', '-2', '--format=%s')).toBe('Mine\nTheirs');

  expect(await actions.merge(cwd, branch('main', first))).toBe('done');
  expect(await git('rev-parse', 'origin/main')).toBe(forced.id);
  await expect(actions.createBranch(cwd, forced, '--force')).rejects.toThrow('not a valid branch name');
});
