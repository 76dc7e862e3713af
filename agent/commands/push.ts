// Runs the user's own `git push`, so that every option, default and hook is Git's, with the agent as its transport.
import { mkdir, mkdtemp, writeFile } from 'node:fs/promises';
import { delimiter, join } from 'node:path';
import { removeFolder } from '../../platform/remove-folder.ts';
import { execGit, GitProcess } from '../../platform/spawn-git.ts';
import { system } from '../../platform/system.ts';
import { DhtError } from '../../shared/errors.ts';
import { configQuoted, shellQuoted } from '../../shared/format.ts';
import { foregroundEnvironment, settingVariables } from '../client/environment.ts';
import { agentHome } from '../client/paths.ts';
import { FOR_EDITOR } from '../client/socket.ts';
import { SOLE_SOURCE_VARIABLE, soleSource } from '../git/sole-source.ts';

/** An HTTP URL that can be written to a configuration file, where a line break would start another setting. */
const HTTP = /^https?:\/\/[^\n]*$/i;
const MAX_OUTPUT = 64 * 1024;

export interface PushOptions {
  /** A folder of the work tree. */
  cwd: string;
  /** The file dist/bin/git-remote-dht. It need not be executable or on PATH. */
  helperPath: string;
  /** Gives git this process's terminal and all of its environment, instead of collecting its output. */
  terminal?: boolean;
  /** True in the editor, so that an agent which the push starts stops with the editor. */
  byEditor?: boolean;
  signal?: AbortSignal;
  onStderr?: (text: string) => void;
}

export interface PushOutcome {
  status: number;
  /** The last 64 KiB of each stream. */
  stdout: string;
  stderr: string;
}

/** Runs `git push ARGS`. Only HTTP remotes go through the agent. No configuration file is changed. */
export async function runPush(args: string[], options: PushOptions): Promise<PushOutcome> {
  const env = options.terminal ? process.env : { ...foregroundEnvironment(), GIT_TERMINAL_PROMPT: '0' };
  const urls = urlsIn(args);
  const urlRemotes = settingVariables(
    urls.map((url) => [`remote.${url}.url`, url]),
    env,
  );
  const git = async (...words: string[]): Promise<string> => {
    const { status, stdout, stderr } = await execGit(words, {
      cwd: options.cwd,
      env: { ...env, ...urlRemotes },
    });
    if (status === 0) return stdout.toString().replace(/\n$/, '');
    const message = stderr.replace(/^fatal: /, '').trim() || `git ${words[0]} failed`;
    throw new DhtError('not-a-git-repository', message, { path: options.cwd });
  };
  const [gitDir, remotes, keys, source] = await Promise.all([
    git('rev-parse', '--absolute-git-dir'),
    git('remote', '-v'),
    git('config', '--list', '--name-only'),
    soleSource(args, git),
  ]);

  const scratch = join(agentHome(), 'tmp');
  await mkdir(scratch, { recursive: true, mode: 0o700 });
  const folder = await mkdtemp(join(scratch, 'push-'));
  try {
    await writeFile(join(folder, 'config'), routingConfig(remotes, keys, urls));
    await writeFile(
      join(folder, 'git-remote-dht'),
      launcher(options.helperPath, { forEditor: options.byEditor }),
      { mode: 0o700 },
    );
    // The includeIf condition keeps the routing from applying to submodules, or to repositories that a hook enters.
    const condition = `includeIf.gitdir:${gitDir.replace(/[*?[\\]/g, '\\$&')}.path`;
    const pathName = system.pathVariable(env);
    return await push(args, options, {
      ...env,
      [pathName]: folder + delimiter + process.env.PATH,
      [SOLE_SOURCE_VARIABLE]: source,
      ...settingVariables([[condition, join(folder, 'config')]], env),
    });
  } finally {
    await removeFolder(folder);
  }
}

/** The HTTP URLs that `args` may push to. */
function urlsIn(args: string[]): string[] {
  const words = args.filter((_, at) => !/^(-o|--push-option)$/.test(args[at - 1] ?? ''));
  return [...new Set(words.map((word) => word.replace(/^--repo=/, '')).filter((word) => HTTP.test(word)))];
}

/**
 * Configuration that sends the HTTP remotes of `git remote -v` through the helper. Each of `urls` becomes a remote of
 * that name, because Git LFS would follow an `insteadOf` to a `dht::` URL, which it cannot use.
 * A remote that is prefetched from a mirror, as the configuration's `keys` show, is left to Git.
 */
function routingConfig(remotes: string, keys: string, urls: string[]): string {
  const allHttp = new Map<string, boolean>();
  for (const [, name, url] of remotes.matchAll(/^(.+)\t(.*) \(push\)$/gm))
    allHttp.set(name, HTTP.test(url) && allHttp.get(name) !== false);
  for (const [, name] of keys.matchAll(/^remote\.(.+)\.dhtvia$/gm)) allHttp.delete(name);
  return [
    ...[...allHttp].flatMap(([name, http]) => (http ? `[remote ${configQuoted(name)}]\nvcs = dht\n` : [])),
    ...urls.map((url) => `[remote ${configQuoted(url)}]\nurl = ${configQuoted(url)}\n`),
  ].join('');
}

async function push(args: string[], options: PushOptions, env: NodeJS.ProcessEnv): Promise<PushOutcome> {
  const { cwd, terminal, signal, onStderr } = options;
  try {
    const git = new GitProcess(['push', ...args], {
      cwd,
      env,
      signal,
      onStderr,
      maxStderr: MAX_OUTPUT,
      stdio: terminal ? 'inherit' : ['ignore', 'pipe', 'pipe'],
      // In a process group of its own, cancelling also ends the helper and any hook.
      group: terminal ? undefined : 'own',
    });
    let stdout = '';
    git.child.stdout
      ?.setEncoding('utf8')
      .on('data', (text: string) => (stdout = (stdout + text).slice(-MAX_OUTPUT)));
    return { status: (await git.wait()) ?? 130, stdout, stderr: git.stderr };
  } catch (error) {
    throw signal?.aborted ? new DhtError('cancelled', 'the push was cancelled') : DhtError.from(error);
  }
}

/** The commands for which the extension writes launchers. */
export const LAUNCHERS = ['git-remote-dht', 'git-dht'];

/** A shell script that runs `script` with this process's executable. In an editor, Node may not be installed. */
export function launcher(script: string, { forEditor = false } = {}): string {
  const variables = `ELECTRON_RUN_AS_NODE=1${forEditor ? ` ${FOR_EDITOR}=1` : ''}`;
  return `#!/bin/sh\n${variables} exec ${shellQuoted(process.execPath)} ${shellQuoted(script)} "$@"\n`;
}
