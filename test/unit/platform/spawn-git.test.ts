import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { execGit, GitProcess } from '../../../platform/spawn-git.ts';
import { DhtError } from '../../../shared/errors.ts';

/** The arguments that make git run a shell script. */
const script = (text: string): string[] => ['-C', tmpdir(), '-c', `alias.script=!${text}`, 'script'];

test('returns the status, the output and the end of standard error', async () => {
  const result = await execGit(script('cat; printf abcdef >&2; exit 3'), { input: ['a', 'b'], maxStderr: 4 });
  expect(result).toEqual({ status: 3, stdout: Buffer.from('ab'), stderr: 'cdef' });
});

test('reports a git that is not installed', async () => {
  const env = { PATH: join(tmpdir(), 'no-such-folder') };
  await expect(execGit(['--version'], { env })).rejects.toMatchObject({ reason: 'git-not-found' });
});

test('a failure of the input stops git and is thrown', async () => {
  const failure = new DhtError('too-large', 'too much');
  function* input(): Generator<string> {
    yield 'a';
    throw failure;
  }
  await expect(execGit(['stripspace'], { input: input() })).rejects.toBe(failure);
});

test('starts nothing after an abort', async () => {
  await expect(execGit(['--version'], { signal: AbortSignal.abort() })).rejects.toThrow(/aborted/);
});

test.each([undefined, 'own', 'guarded'] as const)('an abort ends git in the group %s', async (group) => {
  const controller = new AbortController();
  const running = execGit(script('echo started >&2; exec sleep 60'), {
    group,
    signal: controller.signal,
    onStderr: () => controller.abort(),
  });
  await expect(running).rejects.toMatchObject({ reason: 'cancelled' });
});

test('a guarded group ends with git, though a program in it holds the pipes', async () => {
  const { status, stdout } = await execGit(script('sleep 60 & echo done'), { group: 'guarded' });
  expect([status, stdout.toString()]).toEqual([0, 'done\n']);
});

test('git is gone when its reader leaves early', async () => {
  const git = new GitProcess(script('yes'));
  for await (const part of git.output()) if (part.length > 0) break;
  expect(git.child.exitCode ?? git.child.signalCode).not.toBeNull();
});
