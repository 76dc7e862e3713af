// Runs the user's own `git clone`, so that every option, setting, prompt and hook is Git's. For a whole clone of a
// cluster the agent first makes a seed: a bare repository with the cached pack and what is newer. Git borrows from that
// and so has nothing to download, and afterwards the clone gets the seed's packs.
import type { StdioOptions } from 'node:child_process';
import { realpath } from 'node:fs/promises';
import { delimiter, join, resolve } from 'node:path';
import { pathToFileURL } from 'node:url';
import { removeFolder } from '../../platform/remove-folder.ts';
import { execGit, GitProcess } from '../../platform/spawn-git.ts';
import { decodeText } from '../../shared/bytes.ts';
import { DhtError, hasReason, ignoring } from '../../shared/errors.ts';
import { configQuoted } from '../../shared/format.ts';
import { gitFailureIn } from '../../shared/git/failure.ts';
import type { ObjectId } from '../../shared/git/object.ts';
import { clusterUrl, redactUrls, repositoryName, withoutCredentials } from '../../shared/protocol/git-url.ts';
import type { AgentClient, CallOptions } from '../client/agent-client.ts';
import type { CloneResult, CloneSeed, Params, VerifyMode } from '../client/api.ts';
import { foregroundEnvironment, settingVariables, type Setting } from '../client/environment.ts';
import { checkCloneTarget } from '../git/clone-target.ts';
import { GitConfig } from '../git/config.ts';
import { FSCK_SETTING } from '../git/fsck.ts';
import { batchCheck } from '../git/objects.ts';
import { sharePacks } from '../git/pack-files.ts';
import { rehashCheckout } from '../git/rehash.ts';
import { rewriteUrl } from '../git/remotes.ts';
import { Repository } from '../git/repository.ts';
import { NO_REPOSITORY, parseProgress, runGit, toLines } from '../git/run.ts';
import { isFitForRemote } from '../git/upstream-url.ts';
import { isVerifyMode, parseCloneArguments, type CloneArguments } from './clone-arguments.ts';

/** The exit status that a shell shows after Ctrl-C. */
const INTERRUPTED = 130;

export interface CloneOptions extends CallOptions {
  /** Gives git this process's terminal and all of its environment, instead of collecting its output. */
  terminal?: boolean;
  /** Is told when the clone works but is not prefetched. Without it, that is an error. */
  onWarning?: (message: string) => void;
  /** True in the editor, whose uninstall then unregisters the clone. */
  byEditor?: boolean;
}

interface CloneOutcome {
  status: number;
  /** The end of git's standard error, unless it went to the terminal. */
  stderr: string;
  /** Absent if git has made no repository. */
  result?: CloneResult;
}

/** Clones and registers a repository. It throws if git fails. */
export async function cloneRepository(
  client: AgentClient,
  { url, path, bare }: Params<'clone'>,
  options: CloneOptions = {},
): Promise<CloneResult> {
  const undo = await checkCloneTarget(path);
  const flags = [...(options.terminal ? [] : ['--progress']), ...(bare ? ['--bare'] : [])];
  const parsed = parseCloneArguments([...flags, '--', url, path]);
  const { status, stderr, result } = await runClone(
    client,
    parsed,
    await requestSeed(client, parsed, options),
    options,
  );
  if (status === 0 && result) return result;
  // On Windows a git that is stopped cannot clean up.
  if (!result) await undo();
  if (options.signal?.aborted) throw new DhtError('cancelled', 'the clone was cancelled');
  const lines = stderr
    .split(/\s*[\r\n]/)
    .filter((line) => line && !/^Cloning into|: +\d+%? ?[(,]/.test(line));
  const cause = redactUrls(lines.slice(-6).join('\n'));
  if (result)
    throw new DhtError('git-failed', `${path} was cloned, but its checkout failed\n${cause}`.trim(), {
      path,
    });
  const reason = gitFailureIn(stderr);
  // Callers answer a failed authentication by asking for a token, which is of no use to ssh.
  throw new DhtError(
    reason === 'ssh-authentication-failed' ? 'git-failed' : reason,
    `git clone failed: ${cause}`,
  );
}

/** Tells the user where the remote of a mirror's clone points. */
export function mirrorNote({ upstream, remote }: NonNullable<CloneResult['mirror']>): string {
  return remote
    ? `This is a mirror or cache, so ${remote} is ${upstream}, which Git fetches from and pushes to.`
    : `This is a mirror of ${upstream}, which is not an HTTPS or SSH URL. The remote is the mirror, which cannot forward pushes there.`;
}

/** Asks the agent for a seed. Whatever keeps it from making one, git may still succeed, or will name the cause itself. */
export async function requestSeed(
  client: AgentClient,
  parsed: CloneArguments,
  options: CallOptions,
): Promise<CloneSeed | undefined> {
  const { url, folder, seedable, checkout } = parsed;
  if (!seedable || url === undefined || folder === undefined) return undefined;
  try {
    await checkCloneTarget(folder);
    const config = await GitConfig.read();
    const source = rewriteUrl(url, config);
    const address = clusterUrl(source);
    if (!address) return undefined;
    const settings = config.entries.filter(([key]) => FSCK_SETTING.test(key));
    const verify = parsed.verify ?? (await configuredVerifyMode(address, config, parsed.settings));
    return await client.call('seedClone', { url: source, settings, verify, checkout }, options);
  } catch (error) {
    if (options.signal?.aborted) throw new DhtError('cancelled', 'the clone was cancelled');
    if (hasReason(error, 'invalid-setting')) throw error;
    return undefined;
  }
}

/** The value of `dht.<url>.verify`. `forClone` are the values of `--config`, which count as they do for git's own settings. */
async function configuredVerifyMode(url: URL, config: GitConfig, forClone: string[]): Promise<VerifyMode> {
  const own = forClone.filter((setting) => /^dht\./i.test(setting));
  if (own.length === 0 && !config.entries.some(([key]) => /^dht\.(.*\.)?verify$/s.test(key))) return 'first';
  // Other users can read a program's arguments, and git does not match the password.
  const { href } = Object.assign(new URL(url), { password: '' });
  const query = ['config', '-z', '--get-urlmatch', 'dht.verify', href];
  const args = [NO_REPOSITORY, ...own.flatMap((setting) => ['-c', setting]), ...query];
  const output = await runGit(args, { alsoSuccess: 1 });
  const value = output ? decodeText(output.slice(0, -1)) : 'first';
  if (isVerifyMode(value)) return value;
  const problem = `the Git setting dht.verify is "${value}" for ${withoutCredentials(url)}`;
  throw new DhtError('invalid-setting', problem, { value, advice: 'set it to "first" or "later"' });
}

/** Runs `git clone`, removes the seed, and registers the clone if there is an agent. */
export async function runClone(
  client: AgentClient | undefined,
  parsed: CloneArguments,
  seed: CloneSeed | undefined,
  options: CloneOptions,
): Promise<CloneOutcome> {
  const { url, folder } = parsed;
  let outcome: CloneOutcome;
  let clone: Repository | undefined;
  try {
    // A repository in a folder that was in use is not this command's.
    const isFree = folder !== undefined && (await checkCloneTarget(folder).then(Boolean, () => false));
    outcome = await runGitClone(parsed, seed, options);
    // A failed checkout or hook leaves the repository, which then needs its objects all the same.
    clone = isFree ? await findClone(folder) : undefined;
    if (clone && seed) await takeObjects(clone, seed);
  } finally {
    if (seed) await removeFolder(seed.gitDir);
  }
  if (!clone || url === undefined) return outcome;
  const [head, anyRef] = await Promise.all([
    clone.git(['rev-parse', '--verify', '--quiet', 'HEAD'], { alsoSuccess: 1 }),
    clone.git(['for-each-ref', '--count=1']),
  ]).catch(() => ['', '']);
  const result: CloneResult = {
    gitDir: clone.gitDir,
    head: head.trim() || undefined,
    empty: !head && !anyRef,
  };
  if (seed?.unverified) result.unverified = true;
  // Only a registered clone can be told that its pack has failed, so even an interrupted one is registered then.
  const signal = result.unverified ? undefined : options.signal;
  if (!client || signal?.aborted) return { ...outcome, result };
  try {
    result.mirror = await register(client, clone, url, seed, { signal, byEditor: options.byEditor });
  } catch (cause) {
    const error = DhtError.from(cause);
    const unverified = result.unverified ? '\nits objects are not all verified; run "git fsck" in it' : '';
    const message = `${folder} was cloned, but is not prefetched: ${error.message}${unverified}`;
    if (!options.onWarning) throw error.withMessage(message);
    options.onWarning(message);
    delete result.unverified;
  }
  if (seed?.unverified && parsed.checkout !== undefined && result.head)
    await verifyCheckout(clone, result.head, seed.unverified.checkout, options.signal);
  return { ...outcome, result };
}

/** The agent has verified the files of `expected`. After a push meanwhile, git has checked out another `head`. */
async function verifyCheckout(
  clone: Repository,
  head: ObjectId,
  expected: ObjectId | undefined,
  signal?: AbortSignal,
): Promise<void> {
  if (head === expected) return;
  const [peeled] = await batchCheck(clone, 'objectname', expected ? [`${expected}^{commit}`] : []);
  if (head === peeled) return;
  try {
    await rehashCheckout(clone, head, { signal });
  } catch (error) {
    if (signal?.aborted) throw new DhtError('cancelled', 'the clone was cancelled');
    const { path } = clone;
    const problem = `${path} was cloned, but its files have failed verification: ${DhtError.from(error).message}`;
    throw new DhtError('verification-failed', problem, {
      path,
      advice: 'delete it, and clone again with --verify=first',
    });
  }
}

async function runGitClone(
  parsed: CloneArguments,
  seed: CloneSeed | undefined,
  { terminal, signal, onProgress }: CloneOptions,
): Promise<CloneOutcome> {
  const env: NodeJS.ProcessEnv = terminal
    ? { ...process.env }
    : { ...foregroundEnvironment(), LANGUAGE: 'en', GIT_TERMINAL_PROMPT: '0' };
  if (seed) {
    // Unlike --reference, this leaves nothing in the clone, and does not apply to its submodules.
    const borrowed = [configQuoted(join(seed.gitDir, 'objects')), env.GIT_ALTERNATE_OBJECT_DIRECTORIES ?? []];
    env.GIT_ALTERNATE_OBJECT_DIRECTORIES = borrowed.flat().join(delimiter);
    Object.assign(env, settingVariables(await settingsForSeed(parsed, seed), env));
  }
  if (signal?.aborted) return { status: INTERRUPTED, stderr: '' };
  const stdio: StdioOptions = terminal ? 'inherit' : ['ignore', 'ignore', 'pipe'];
  const git = new GitProcess(['clone', ...parsed.args], {
    env,
    stdio,
    signal,
    onStderr: (text) => parseProgress(text).forEach((progress) => onProgress?.(progress)),
  });
  // After an abort, git removes an unfinished clone before it exits.
  const status = await git.wait().catch(ignoring('CANCELLED'));
  return { status: status ?? INTERRUPTED, stderr: git.stderr };
}

/** The settings that hold while `git clone` runs with a seed. */
async function settingsForSeed(
  { url = '', remote, withSubmodules }: CloneArguments,
  seed: CloneSeed,
): Promise<Setting[]> {
  const settings: Setting[] = [];
  // Git knows no other node of the cluster, so with the URL's host down it is given the seed in its place.
  if (seed.hostIsDown) settings.push([`url.${pathToFileURL(seed.gitDir).href}.insteadOf`, url]);
  // A submodule's clone would take the second URL for its own remote's.
  if (!seed.upstream || withSubmodules) return settings;
  const config = await GitConfig.read();
  const mirror = clusterUrl(rewriteUrl(url, config));
  // Git fetches from a remote's first URL. Git LFS takes the last, and the upstream has its files even if the node
  // cannot pass them on, as with an SSH upstream or a node of the first release.
  if (mirror && isFitForRemote(seed.upstream, mirror) && !leadsTo(seed.upstream, mirror, config))
    settings.push([
      `remote.${remote ?? config.get('clone.defaultremotename') ?? 'origin'}.url`,
      seed.upstream,
    ]);
  return settings;
}

/** Whether `url.*.insteadOf` turns a host's URL into that of its cache, so that the remote can stay as it is. */
function leadsTo(upstream: string, cache: URL, config: GitConfig): boolean {
  const place = (url: URL): string => `${url.origin}/${repositoryName(url.pathname)}`;
  const rewritten = clusterUrl(rewriteUrl(upstream, config));
  return rewritten !== undefined && place(rewritten) === place(cache);
}

/** The repository that git has made in `folder`, which is bare or has a work tree. */
async function findClone(folder: string): Promise<Repository | undefined> {
  for (const candidate of [join(folder, '.git'), folder]) {
    const { status, stdout } = await execGit(['rev-parse', '--resolve-git-dir', resolve(candidate)]);
    if (status === 0) return new Repository(await realpath(stdout.toString().replace(/\n$/, '')));
  }
  return undefined;
}

/** Makes the clone independent of the seed, without giving it any history that `git clone` would not have. */
async function takeObjects(clone: Repository, seed: CloneSeed): Promise<void> {
  const source = new Repository(seed.gitDir);
  const env = { GIT_ALTERNATE_OBJECT_DIRECTORIES: configQuoted(source.objectFolder) };
  // The clone may lack a branch of the seed, because of a push meanwhile or a setting that only git has seen.
  const args = ['rev-list', '--objects', '--filter=tree:0', '--max-count=1', '--stdin', '--not', '--all'];
  const extra = await clone.git(args, { input: toLines(seed.tips), env }).catch(() => 'unknown');
  if (extra) await clone.git(['repack', '-a', '-d', '-q'], { env });
  else await sharePacks(source.packFolder, clone.packFolder);
}

/** Registers the clone. If `url` is a mirror, the remote is pointed at its upstream and prefetched through it. */
async function register(
  client: AgentClient,
  clone: Repository,
  url: string,
  seed: CloneSeed | undefined,
  { signal, byEditor }: CloneOptions,
): Promise<CloneResult['mirror']> {
  const path = clone.gitDir;
  // The new repository must not inherit the settings of a deleted one that was registered at this path.
  await client.call('unregister', { path }).catch(() => {});
  const params = { path, seed: seed?.gitDir, unverified: seed?.unverified?.id, byEditor };
  const remote = (await client.call('register', params, { signal })).remotes.at(0);
  const address = remote?.state === 'live' && !remote.plain && !remote.via && clusterUrl(remote.url);
  if (!address) return undefined;
  const { upstream } =
    seed ??
    (await client
      .call('checkConnection', { url: remote.url, path }, { signal })
      .catch(() => ({ upstream: '' })));
  if (!isFitForRemote(upstream, address)) return upstream ? { upstream } : undefined;
  if (leadsTo(upstream, address, await GitConfig.read(clone))) return undefined;
  for (const [key, value] of Object.entries({ dhtVia: url, url: upstream }))
    await clone.git(['config', '--', `remote.${remote.name}.${key}`, value]);
  return { upstream, remote: remote.name };
}
