import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { DhtError, hasCode } from '../../shared/errors.ts';
import type { AgentClient, CallOptions } from '../client/agent-client.ts';
import type { CloneResult, Params } from '../client/api.ts';
import { checkCloneTarget } from '../git/clone-target.ts';
import { foregroundEnvironment } from '../client/environment.ts';
import { cloneWithGit } from './git-clone.ts';
import { pointAtUpstream } from './mirror-clone.ts';

export interface CloneOptions extends CallOptions {
  /** Lets the checkout's filters and hooks use this process's terminal. */
  terminal?: boolean;
}

/** Has the agent clone, then checks out here, where the user's filters and hooks have their environment. */
export async function cloneRepository(
  client: AgentClient,
  params: Params<'clone'>,
  options: CloneOptions = {},
): Promise<CloneResult> {
  const restore = await checkCloneTarget(params.path);
  let begun = false;
  let result: CloneResult;
  try {
    result = await client.call('clone', params, {
      signal: options.signal,
      onProgress(progress) {
        begun = true;
        options.onProgress?.(progress);
      },
    });
  } catch (error) {
    // On a terminal git can also ask for the password that the agent lacks.
    const canAsk = options.terminal === true && process.stdin.isTTY;
    if (!begun && (hasCode(error, 'UNSUPPORTED') || (canAsk && hasCode(error, 'UNAUTHENTICATED')))) {
      const made = await cloneWithGit(client, params, options);
      if (hasCode(error, 'UNAUTHENTICATED'))
        made.mirror = await pointAtUpstream(client, params, options.signal);
      return made;
    }
    // The agent reports progress only once the target is its own, and cleans up unless it died.
    if (begun && !client.connected) await restore();
    throw error;
  }
  if (params.bare || !result.head) return result;

  const hookArguments = ['0'.repeat(result.head.length), result.head, '1'];
  await step(params.path, ['read-tree', '--reset', '-u', 'HEAD'], options, {
    failure: 'its checkout failed; retry there with: git restore --source=HEAD --staged --worktree :/',
  });
  await step(
    params.path,
    ['hook', 'run', '--ignore-missing', 'post-checkout', '--', ...hookArguments],
    options,
    {
      failure: 'its post-checkout hook failed',
    },
  );
  return result;
}

/** Tells the user where the remote of a mirror's clone points. */
export function mirrorNote({ upstream, remote }: NonNullable<CloneResult['mirror']>): string {
  return remote
    ? `This is a mirror, so ${remote} is ${upstream}, which Git fetches from and pushes to.`
    : `This is a mirror of ${upstream}, which is not an HTTPS or SSH URL. The remote is the mirror, which takes no pushes.`;
}

async function step(
  cwd: string,
  args: string[],
  { terminal, signal }: CloneOptions,
  { failure }: { failure: string },
): Promise<void> {
  const child = spawn('git', args, {
    cwd,
    signal,
    env: foregroundEnvironment(),
    stdio: terminal ? 'inherit' : ['ignore', 'ignore', 'pipe'],
    windowsHide: true,
  });
  let output = '';
  child.stderr?.on('data', (data: Buffer) => (output = (output + data.toString()).slice(-2000)));
  const [status] = (await once(child, 'close').catch((error: Error) => [
    (output = error.message),
  ])) as unknown[];
  if (status === 0) return;
  const message = `${cwd} was cloned, but ${failure}\n${output}`.trim();
  throw new DhtError(signal?.aborted ? 'CANCELLED' : 'INTERNAL', message);
}
