import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { realpath } from 'node:fs/promises';
import { DhtError } from '../../shared/errors.ts';
import type { AgentClient } from '../client/agent-client.ts';
import type { CloneResult, Params } from '../client/api.ts';
import type { CloneOptions } from './clone.ts';
import { foregroundEnvironment } from '../client/environment.ts';
import { parseProgress } from '../git/progress.ts';

/** Clones a plain remote with git itself, here, where it may ask the user to log in. Then registers the clone. */
export async function cloneWithGit(
  client: AgentClient,
  { url, path, bare }: Params<'clone'>,
  { terminal, signal, onProgress }: CloneOptions,
): Promise<CloneResult> {
  const env = { ...foregroundEnvironment(), LANGUAGE: 'en', ...(!terminal && { GIT_TERMINAL_PROMPT: '0' }) };
  const child = spawn('git', ['clone', '--progress', ...(bare ? ['--bare'] : []), '--', url, path], {
    env,
    stdio: [terminal ? 'inherit' : 'ignore', 'ignore', 'pipe'],
    windowsHide: true,
  });
  // Git removes the folder before it exits.
  const abort = (): void => void child.kill();
  signal?.addEventListener('abort', abort);
  let stderr = '';
  child.stderr.setEncoding('utf8').on('data', (text: string) => {
    stderr = (stderr + text).slice(-4000);
    for (const progress of parseProgress(text)) onProgress?.(progress);
  });
  const [status] = (await once(child, 'close')) as unknown[];
  signal?.removeEventListener('abort', abort);
  if (status !== 0) {
    if (signal?.aborted) throw new DhtError('cancelled', 'the clone was cancelled');
    const said = stderr
      .split(/\s*[\r\n]/)
      .filter((line) => line && !/^Cloning into|: +\d+%? ?[(,]/.test(line));
    const code = /Authentication failed|could not read Username/.test(stderr)
      ? 'UNAUTHENTICATED'
      : 'INTERNAL';
    throw new DhtError(
      code,
      `git clone failed: ${said
        .slice(-6)
        .join('\n')
        .replace(/:\/\/[^/\s]*@/g, '://')}`,
    );
  }

  // A repository that was deleted from this place has no say in the new one's settings.
  await client.call('unregister', { path: await realpath(path) }).catch(() => {});
  const { gitDir } = await client.call('register', { path }, { signal }).catch((error: unknown) => {
    const { code, message } = DhtError.from(error);
    throw new DhtError(code, `${path} was cloned, but is not prefetched: ${message}`);
  });
  const head = spawn('git', [`--git-dir=${gitDir}`, 'rev-parse', '--verify', '--quiet', 'HEAD'], {
    env,
    windowsHide: true,
  });
  const id = Buffer.concat((await head.stdout.toArray()) as Buffer[])
    .toString()
    .trim();
  return { gitDir, head: id || undefined, empty: stderr.includes('cloned an empty repository') };
}
