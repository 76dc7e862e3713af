// Runs the user's own `git push`, so that every option, default and hook is Git's, with the agent as its transport.
import { execFile, spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdir, mkdtemp, rm, writeFile } from 'node:fs/promises';
import { delimiter, join } from 'node:path';
import { promisify } from 'node:util';
import { DhtError, hasCode } from '../../shared/errors.ts';
import { foregroundEnvironment } from '../client/environment.ts';
import { launcher } from './launcher.ts';
import { agentHome } from '../client/paths.ts';
import { SOLE_SOURCE_VARIABLE, soleSource } from '../git/sole-source.ts';

const HTTP = /^https?:\/\/[^\n]*$/i;
const MAX_OUTPUT = 64 * 1024;

export interface PushOptions {
  /** A folder of the work tree. */
  cwd: string;
  /** The file dist/bin/git-remote-dht. It need not be executable or on PATH. */
  helperPath: string;
  /** Gives git this process's terminal and all of its environment, instead of collecting its output. */
  terminal?: boolean;
  signal?: AbortSignal;
  /** Is given standard error as it comes. */
  onStderr?: (text: string) => void;
}

export interface PushOutcome {
  /** Git's exit status. */
  status: number;
  /** The end of each. */
  stdout: string;
  stderr: string;
}

/** Runs `git push ARGS`. Remotes that are not HTTP are pushed to as ever. No configuration is changed. */
export async function runPush(args: string[], options: PushOptions): Promise<PushOutcome> {
  const env = options.terminal ? process.env : { ...foregroundEnvironment(), GIT_TERMINAL_PROMPT: '0' };
  const ask = async (...words: string[]): Promise<string> => {
    const asked = promisify(execFile)('git', words, { cwd: options.cwd, env, windowsHide: true });
    const { stdout } = await asked.catch((error: Error & { stderr?: string }) => {
      if (hasCode(error, 'ENOENT')) throw new DhtError('git-not-found', `cannot run git in ${options.cwd}`);
      throw new DhtError(
        'not-a-git-repository',
        error.stderr?.replace(/^fatal: /, '').trim() || error.message,
      );
    });
    return stdout.replace(/\n$/, '');
  };
  const [gitDir, remotes, keys, source] = await Promise.all([
    ask('rev-parse', '--absolute-git-dir'),
    ask('remote', '-v'),
    ask('config', '--list', '--name-only'),
    soleSource(args, ask),
  ]);

  const scratch = join(agentHome(), 'tmp');
  await mkdir(scratch, { recursive: true, mode: 0o700 });
  const folder = await mkdtemp(join(scratch, 'push-'));
  try {
    await writeFile(join(folder, 'config'), routes(remotes, keys, args));
    await writeFile(join(folder, 'git-remote-dht'), launcher(options.helperPath), { mode: 0o700 });
    // The condition keeps the routes from submodules, and from other repositories that a hook enters.
    const place = Number(env.GIT_CONFIG_COUNT) || 0;
    const pathName = Object.keys(env).find((name) => name.toUpperCase() === 'PATH') ?? 'PATH';
    return await push(args, options, {
      ...env,
      [pathName]: folder + delimiter + process.env.PATH,
      [SOLE_SOURCE_VARIABLE]: source,
      GIT_CONFIG_COUNT: String(place + 1),
      [`GIT_CONFIG_KEY_${place}`]: `includeIf.gitdir:${gitDir.replace(/[*?[\\]/g, '\\$&')}.path`,
      [`GIT_CONFIG_VALUE_${place}`]: join(folder, 'config'),
    });
  } finally {
    await rm(folder, { recursive: true, force: true });
  }
}

/**
 * Configuration that sends the HTTP remotes of `git remote -v`, and the URLs in `args`, through the helper.
 * A remote for which the configuration's `keys` name a mirror is left to Git.
 */
function routes(remotes: string, keys: string, args: string[]): string {
  const quoted = (text: string): string => `"${text.replace(/["\\]/g, '\\$&')}"`;
  const allHttp = new Map<string, boolean>();
  for (const [, name, url] of remotes.matchAll(/^(.+)\t(.*) \(push\)$/gm))
    allHttp.set(name, HTTP.test(url) && allHttp.get(name) !== false);
  for (const [, name] of keys.matchAll(/^remote\.(.+)\.dhtvia$/gm)) allHttp.delete(name);
  const urls = args.map((arg) => arg.replace(/^--repo=/, '')).filter((arg) => HTTP.test(arg));
  return [
    ...[...allHttp].flatMap(([name, http]) => (http ? `[remote ${quoted(name)}]\nvcs = dht\n` : [])),
    ...urls.map((url) => `[url ${quoted(`dht::${url}`)}]\ninsteadOf = ${quoted(url)}\n`),
  ].join('');
}

async function push(args: string[], options: PushOptions, env: NodeJS.ProcessEnv): Promise<PushOutcome> {
  const { cwd, terminal, signal, onStderr } = options;
  const child = spawn('git', ['push', ...args], {
    cwd,
    env,
    signal,
    stdio: terminal ? 'inherit' : ['ignore', 'pipe', 'pipe'],
    // A group of its own, so that cancelling also ends the helper and any hook.
    detached: !terminal && process.platform !== 'win32',
    windowsHide: true,
  });
  const output = { stdout: '', stderr: '' };
  for (const name of ['stdout', 'stderr'] as const) {
    child[name]?.setEncoding('utf8').on('data', (text: string) => {
      output[name] = (output[name] + text).slice(-MAX_OUTPUT);
      if (name === 'stderr') onStderr?.(text);
    });
  }
  try {
    const [status] = (await once(child, 'close')) as [number | null];
    return { status: status ?? 130, ...output };
  } catch (error) {
    if (!terminal && child.pid) endGroup(child.pid);
    throw DhtError.from(error);
  }
}

function endGroup(leader: number): void {
  try {
    process.kill(-leader);
  } catch {
    // All of it has ended, or the system has no process groups.
  }
}
