import { existsSync, mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { project } from './project.ts';

/** All that should be alike in two clones. */
async function describeClone(box, repo) {
  const refs = await box.git(repo, 'for-each-ref', '--format=%(refname) %(objectname) %(symref)');
  const commands = [
    ['config', '--local', '--list'],
    ['symbolic-ref', 'HEAD'],
    ['ls-files', '--stage'],
    ['status', '--short', '--branch'],
    ['reflog', '--all', '--format=%gD %gs'],
    ['fsck', '--full'],
  ];
  const outputs = await Promise.all(commands.map((args) => box.tryGit(repo, args)));
  return [
    refs.split('\n').filter((line) => !line.startsWith('refs/prefetch/')),
    ...outputs.map(({ status, stdout }) => [status, stdout.split('\n').sort()]),
  ];
}

async function expectSameAsGit({ box, agent }, url, ...flags) {
  const [ours, theirs] = ['ours', 'theirs'].map((name) => name + flags.join(''));
  await agent.dht('.', 'clone', ...flags, url, ours);
  await box.git('.', 'clone', '-q', ...flags, url, theirs);
  await agent.dht(ours, 'prefetch');
  expect(await describeClone(box, ours)).toEqual(await describeClone(box, theirs));
}

test.each(['sha1', 'sha256'])('a clone is what git clone makes, and is kept current (%s)', async (format) => {
  const setup = await project(format);
  const { box, agent, url, push } = setup;
  await push('topic', 'naïve/branch');
  await box.commit('source', { only: 'a tag reaches this' });
  await box.git('source', 'tag', '-a', '-m', 'release', 'v1');
  await box.git('source', 'tag', 'light', 'HEAD~');
  await box.commit('source', { only: 'a pull request reaches this' });
  await box.git('source', 'push', '-q', '--tags', 'origin', 'HEAD:refs/pull/1/head');
  await expectSameAsGit(setup, url);
  await expectSameAsGit(setup, url, '--bare');
  await agent.reaches('ours', await push());
});

test('an empty repository clones as with git', async () => {
  const setup = await project();
  const { box, node, first } = setup;
  const url = node.repo('team/empty');
  await box.git('source', 'push', '-q', url, `${first}:refs/tags/passing`);
  await box.git('source', 'push', '-q', url, ':refs/tags/passing');
  await expectSameAsGit(setup, url);
  await expectSameAsGit(setup, url, '--bare');
});

test("it names the folder, shows progress, and runs filters and hooks in the caller's environment", async () => {
  const { box, agent, url, push } = await project();
  await box.commit('source', { '.gitattributes': 'greeting filter=who', greeting: '' });
  const id = await push();
  await agent.dht('.', 'agent', 'start');
  mkdirSync(box.path('template/hooks'), { recursive: true });
  writeFileSync(box.path('template/hooks/post-checkout'), '#!/bin/sh\necho "$WHO $*" > hook\n', {
    mode: 0o755,
  });
  await box.git('.', 'config', '--global', 'init.templateDir', box.path('template'));
  await box.git('.', 'config', '--global', 'filter.who.smudge', 'echo $WHO');
  const { stderr } = await box.tryGit('.', ['dht', 'clone', '--progress', url], { env: { WHO: 'caller' } });
  expect(stderr).toMatch(/Receiving objects: 100%/);
  expect(readFileSync(box.path('project/greeting'), 'utf8')).toBe('caller\n');
  expect(readFileSync(box.path('project/hook'), 'utf8')).toBe(`caller ${'0'.repeat(40)} ${id} 1\n`);
});

test('it refuses a folder in use, a missing repository and a wrong path, and makes nothing', async () => {
  const { box, node, agent, url } = await project();
  const complaint = async (...args) => (await agent.tryDht('.', 'clone', ...args)).stderr;
  expect(await complaint(url, 'source')).toMatch(/not an empty directory/);
  expect(await complaint(url, '.gitconfig')).toMatch(/not an empty directory/);
  expect(await complaint(node.repo('team/none'), 'new')).toMatch(/there is no repository team\/none/);
  expect(await complaint(box.path('nowhere'), 'new')).toMatch(/does not exist/);
  expect(existsSync(box.path('new'))).toBe(false);
  await box.git('source', 'fsck');
});
