import { existsSync, mkdirSync, readdirSync, lstatSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { DemoProcess } from '../../support/demo-process.ts';
import { listRefs, randomHistory } from '../../support/history.ts';
import { DIST, sandbox, type Sandbox } from '../../support/sandbox.ts';

// All of `npm start` but its install and build, which would replace the files that other tests run.
const start = (box: Sandbox, args: string[], env = {}) =>
  new DemoProcess(box, '.', [process.execPath, join(DIST, '../scripts/demo/main.js'), ...args], env);

function fileTimes(folder: string) {
  return readdirSync(folder, { recursive: true }).map((name) => [
    name,
    lstatSync(join(folder, String(name))).mtimeMs,
  ]);
}

async function project(hash: 'sha1' | 'sha256' = 'sha1') {
  const box = sandbox();
  const history = await randomHistory(box, 'origin.git', { seed: 1, commits: 20, hash });
  await box.git('origin.git', 'config', 'uploadpack.allowFilter', 'true');
  const clone = (...flags: string[]) =>
    box.git('.', 'clone', '-q', ...flags, `file://${box.path('origin.git')}`, 'my project');
  return { box, clone, ...history };
}

test('publishes a repository unchanged, suggests steps that work, and leaves nothing after Ctrl-C', async () => {
  const { box, clone } = await project();
  await clone();
  await box.git('my project', 'switch', '-q', 'old');
  writeFileSync(box.path('my project/.git/hooks/pre-push'), '#!/bin/sh\nexit 1\n', { mode: 0o755 });
  writeFileSync(box.path('.gitconfig'), '[user]\nuseConfigOnly = true\n');
  const before = fileTimes(box.path('my project'));

  const demo = start(box, ['../my project'], { INIT_CWD: box.path('elsewhere'), GIT_DIR: 'wrong' });
  await demo.ready();
  expect(demo.url).toMatch(/^http:\/\/127\.0\.0\.1:\d+\/demo\/my-project\.git$/);
  expect(await box.git('.', 'ls-remote', '--symref', '--heads', '--tags', demo.url)).toBe(
    await box.git('.', 'ls-remote', '--symref', '--heads', '--tags', 'my project'),
  );
  expect(await box.git(demo.clone, 'branch', '--show-current')).toBe('old');

  const { stdout } = await demo.followSteps();
  expect(stdout).toContain('clone: live');
  expect(await box.git(demo.clone, 'show', 'HEAD:git-dht-demo.txt')).toBe('hello');

  demo.signal('SIGINT');
  expect(await demo.status).toBe(0);
  await demo.expectNothingLeft();
  expect(demo.output).not.toContain('error');
  expect(fileTimes(box.path('my project'))).toEqual(before);
  expect(existsSync(box.env.GIT_DHT_HOME!)).toBe(false);
});

describe('publishes', () => {
  test('a bare SHA-256 repository', async () => {
    const { box, refs } = await project('sha256');
    const demo = start(box, ['origin.git']);
    await demo.ready();
    await box.git('.', 'clone', '-q', '--mirror', demo.url, 'mirror.git');
    expect(await listRefs(box, 'mirror.git')).toEqual(refs);
  });

  test('the detached HEAD of a linked worktree', async () => {
    const { box, commits } = await project();
    await box.git('origin.git', 'worktree', 'add', '-q', '--detach', '../linked', commits[5]);
    const demo = start(box, ['linked']);
    await demo.ready();
    expect(demo.output).toContain('HEAD is detached');
    expect(await box.git(demo.clone, 'rev-parse', 'HEAD')).toBe(commits[5]);
  });

  test.each([
    ['shallow', '--depth=1'],
    ['partial', '--filter=blob:none'],
  ])('the latest files of a %s clone', async (kind, flag) => {
    const { box, clone } = await project();
    await clone(flag);
    const before = fileTimes(box.path('my project'));
    const demo = start(box, ['my project']);
    await demo.ready();
    expect(demo.output).toContain(`It is a ${kind} clone`);
    expect(await box.git(demo.clone, 'log', '--format=%T')).toBe(
      await box.git('my project', 'rev-parse', 'HEAD^{tree}'),
    );
    expect(fileTimes(box.path('my project'))).toEqual(before);
  });
});

test('says why it cannot publish', async () => {
  const { box, clone } = await project();
  await clone('--filter=blob:none', '--no-checkout');
  await box.git('.', 'init', '-q', 'empty');
  mkdirSync(box.path('plain'));
  for (const [args, reason] of [
    [['absent'], /cannot read a Git repository at .*absent\n[^]*npm start -- PATH/],
    [['plain'], /cannot read a Git repository at .*plain\n/],
    [['empty'], /has no branch with a commit/],
    [['my project'], /lacks some of its latest files/],
    [['one', 'two'], /^usage/],
  ] as const) {
    const demo = start(box, [...args]);
    expect(await demo.status).toBeGreaterThan(0);
    expect(demo.output).toMatch(reason);
    await demo.expectNothingLeft();
  }
});

test.each([
  ['SIGINT', /Publishing/, true],
  ['SIGTERM', /Cloning/, false],
  ['SIGHUP', /clone: live/, true],
] as const)('leaves nothing after %s at %s', async (signal, moment, group) => {
  const { box } = await project();
  const demo = start(box, ['origin.git']);
  await demo.printed(moment);
  demo.signal(signal, { group });
  expect(await demo.status).toBe(0);
  await demo.expectNothingLeft();
});
