// Runs `git ls-remote` and `git fetch` against a plain remote without any prompt, and gives their failures a reason.
import { createHash } from 'node:crypto';
import type { ByteString } from '../../../shared/bytes.ts';
import { DhtError, type Reason } from '../../../shared/errors.ts';
import { hashAlgorithm, type HashAlgorithm, type ObjectId } from '../../../shared/git/object.ts';
import { isValidRefName, TAGS, type RefName } from '../../../shared/git/ref-name.ts';
import { parseGitUrl, redactUrls, withoutCredentials } from '../../../shared/protocol/git-url.ts';
import * as unattended from '../../credentials/unattended.ts';
import type { GitConfig } from '../../git/config.ts';
import { presentObjects } from '../../git/objects.ts';
import { describePacks } from '../../git/packs.ts';
import type { Quarantine } from '../../git/quarantine.ts';
import type { Remote } from '../../git/remotes.ts';
import type { Repository } from '../../git/repository.ts';
import { fromLines, parseProgress, runDetached, toLines, type DetachedOptions } from '../../git/run.ts';
import { ClusterRefs, MAX_INVALID } from '../../remote/cluster-refs.ts';
import { RefMap, type ClusterRef } from '../../remote/ref-map.ts';
import type { DownloadStep, RunOptions } from '../prefetch.ts';
import { POLLS } from '../slots.ts';

const LIST_TIMEOUT_MS = 60_000;
const FETCH_TIMEOUT_MS = 300_000;

/** One remote of a repository, and the configuration that it was read from. */
export interface RemoteContext {
  repository: Repository;
  config: GitConfig;
  remote: Remote;
}

type Extras = { env?: NodeJS.ProcessEnv; settings?: unattended.Setting[] };

const NOISE =
  /^(remote: )?([A-Z][a-z]+ [a-z]+: +\d|Total \d)|^Please make sure you have|^and the repository exists/;
const NO_PASSWORD =
  /Authentication failed|could not read (Username|Password)|unable to get password|error: 401/;
const NO_KEY = /Permission denied \(|Too many authentication failures/;
const DENIED = /returned error: 403/;
const NO_REPOSITORY =
  /repository (.* )?not found|does not appear to be a git repository|could not be found|not exported/i;
const UNREACHABLE =
  /unable to (access|connect|look up)|Could not (resolve|read from remote)|Connection (refused|reset|closed|timed out)|hung up|early EOF|RPC failed/;

/** Runs `git ARGS -- REMOTE`. Returns its output, and how long it took. */
async function runAgainstRemote(
  target: RemoteContext,
  args: string[],
  { settings = [], ...options }: Omit<DetachedOptions, 'env'> & Extras,
): Promise<{ output: ByteString; milliseconds: number }> {
  const { repository, config, remote } = target;
  await repository.checkOwner();
  // A remote's path may be relative.
  const location = ['-C', repository.path, `--git-dir=${repository.gitDir}`];
  const ssh =
    parseGitUrl(remote.url).transport === 'ssh'
      ? await unattended.quietSsh(remote.url, config, location, options.signal)
      : 'false';
  // Unlike -c, the environment takes any key, and other users cannot read it.
  const all = [...unattended.readOnlyHelpers(config), ...settings];
  const env: NodeJS.ProcessEnv = {
    ...unattended.NO_PROMPTS,
    ...options.env,
    GIT_SSH_COMMAND: ssh,
    // The user's protocol.* settings decide.
    GIT_ALLOW_PROTOCOL: undefined,
    GIT_CONFIG_COUNT: String(all.length),
  };
  for (const [at, [key, value]] of all.entries())
    Object.assign(env, { [`GIT_CONFIG_KEY_${at}`]: key, [`GIT_CONFIG_VALUE_${at}`]: value });
  const started = performance.now();
  const command = [...location, ...args, '--', remote.name];
  const { succeeded, stdout, stderr } = await runDetached(command, { ...options, env });
  if (!succeeded) throw toError(stderr, target);
  return { output: stdout, milliseconds: Math.round(performance.now() - started) };
}

function toError(stderr: string, { config, remote }: RemoteContext): DhtError {
  const url = withoutCredentials(remote.url);
  const error = (reason: Reason, message: string): DhtError => new DhtError(reason, message, { url });
  const fixable = (reason: Reason, cause: string, fix: string): DhtError =>
    error(reason, `${cause}; ${fix}, then run "git dht prefetch"`);
  if (NO_PASSWORD.test(stderr)) {
    const cause = `authentication failed for ${url}`;
    return unattended.skipsHelpers(config)
      ? unattended.untrustedLogin(`${cause}; the agent does not run a credential helper that may prompt`, url)
      : fixable('authentication-failed', cause, 'store valid credentials with a Git credential helper');
  }
  if (NO_KEY.test(stderr)) {
    const cause = `SSH authentication failed for ${url}: no key works without a prompt`;
    return unattended.isTrusted(config)
      ? fixable('ssh-authentication-failed', cause, 'add one to your ssh-agent')
      : unattended.untrustedLogin(`${cause}, and an ssh-agent is not used because it may prompt`, url);
  }
  if (stderr.includes('Host key verification failed')) {
    const cause = `the host key of ${url} is unknown or has changed`;
    return fixable('host-key-unknown', cause, 'check it with "git fetch"');
  }

  const lines = stderr.split(/\s*[\r\n]\s*/).filter((line) => line && !NOISE.test(line));
  const cause =
    lines
      .slice(-4)
      .map((line) => redactUrls(line.replace(/^(fatal|error): /, '')))
      .join('; ') || 'git gave no reason';
  if (DENIED.test(stderr)) return error('access-denied', `${url} denies access: ${cause}`);
  if (NO_REPOSITORY.test(stderr))
    return error('repository-not-found', `there is no repository at ${url}, or you may not read it`);
  if (UNREACHABLE.test(stderr)) return error('unreachable', `cannot reach ${url}: ${cause}`);
  return error('git-failed', `git could not fetch from ${url}: ${cause}`);
}

/** With these flags, and object ids as its refspecs, `git fetch` writes objects and nothing else. */
const OBJECTS_ONLY = [
  '--refmap=',
  '--no-tags',
  '--no-prune',
  '--no-write-fetch-head',
  '--no-write-commit-graph',
  '--no-recurse-submodules',
  '--no-auto-gc',
];

/** The output of `git ls-remote` for a plain remote. */
export interface Listing {
  output: ByteString;
  /** A hash of `output`, to tell whether the remote has changed. */
  digest: string;
  milliseconds: number;
}

/** The flags that leave out unneeded refs, of which a host may have one or two for each pull request. */
function filterFlags({ refspecs, tags }: Remote): string[] {
  const sources = refspecs.filter(({ negative }) => !negative).map(({ source }) => source);
  if (!sources.every((source) => /^refs\/(heads|tags)\//.test(source))) return [];
  const withTags = tags !== 'none' || sources.some((source) => source.startsWith(TAGS));
  return withTags ? ['--heads', '--tags'] : ['--heads'];
}

export function listRemote(target: RemoteContext, signal: AbortSignal): Promise<Listing> {
  return POLLS.use(signal, async () => {
    const args = ['ls-remote', ...filterFlags(target.remote)];
    const answer = await runAgainstRemote(target, args, { signal, silenceMs: LIST_TIMEOUT_MS });
    return { ...answer, digest: createHash('sha256').update(answer.output, 'latin1').digest('hex') };
  });
}

/** `hash` is the object format to assume if there is no ref. */
export function parseListing({ output }: Listing, hash: HashAlgorithm): ClusterRefs {
  const refs = new Map<RefName, ClusterRef>();
  const invalid: ByteString[] = [];
  for (const line of fromLines(output)) {
    const [, id, name, peeled] = /^([0-9a-f]{40}|[0-9a-f]{64})\t(.*?)(\^\{\})?$/s.exec(line) ?? [];
    if (!id) continue;
    hash = hashAlgorithm(id.length === 40 ? 'sha1' : 'sha256');
    if (name === 'HEAD' || isValidRefName(name))
      refs.set(name, { ...refs.get(name), [peeled ? 'peeled' : 'id']: id });
    else if (invalid.length < MAX_INVALID) invalid.push(name);
  }
  return new ClusterRefs({ epoch: '', version: 0 }, hash, RefMap.of(refs), invalid, output.length);
}

type PackSizes = { objects: number; bytes: number };
type GitFetch = RemoteContext & RunOptions & { quarantine: Quarantine };

/** Fetches what `wants` reach into the quarantine. Returns the size of all that the quarantine then holds. */
export async function fetchWithGit(wants: ObjectId[], context: GitFetch): Promise<PackSizes> {
  const { config, remote, quarantine, signal, onProgress } = context;
  const settings: unattended.Setting[] = [
    ['fetch.unpackLimit', '1'],
    [`remote.${remote.name}.followRemoteHEAD`, 'never'],
  ];
  // Fetching a bundle would write refs under refs/bundles/.
  if (config.get('fetch.bundleuri')) settings.push(['fetch.bundleURI', '']);
  await runAgainstRemote(context, ['fetch', ...OBJECTS_ONLY, '--progress', '--stdin'], {
    settings,
    input: toLines(wants),
    env: quarantine.env,
    signal,
    silenceMs: FETCH_TIMEOUT_MS,
    onStderr(text) {
      for (const progress of parseProgress(text)) onProgress?.(progress);
    },
  });
  const packs = await describePacks(await quarantine.adoptFetched(signal));
  return {
    objects: packs.reduce((sum, { objects }) => sum + objects, 0),
    bytes: packs.reduce((sum, { bytes }) => sum + bytes, 0),
  };
}

/** Downloads for a prefetch: first `wants`, then the annotated tags that turn out to point into their history. */
export async function downloadWithGit(wants: ObjectId[], context: GitFetch & DownloadStep): Promise<void> {
  const { repository, plan, quarantine, exchange, signal } = context;
  let total = await fetchWithGit(wants, context);
  const ids = plan.tags.flatMap(({ id, follows }) => (follows ? [id, follows] : []));
  const present = await presentObjects(repository, ids, { signal, env: quarantine.env });
  const tags = plan.tags.flatMap(({ id, follows }) =>
    follows && present.has(follows) && !present.has(id) ? id : [],
  );
  if (tags.length > 0) total = await fetchWithGit(tags, context);
  exchange.objects = total.objects;
  exchange.bytesReceived = total.bytes;
}
