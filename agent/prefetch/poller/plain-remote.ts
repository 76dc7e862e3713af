// Runs `git ls-remote` and `git fetch` against a plain remote without any prompt, and gives their failures a reason.
import { createHash } from 'node:crypto';
import { RateLimits, rateLimitWaitMs } from '../../../platform/http/rate-limit.ts';
import type { ByteString } from '../../../shared/bytes.ts';
import { DhtError } from '../../../shared/errors.ts';
import { gitFailureIn } from '../../../shared/git/failure.ts';
import { hashAlgorithm, type HashAlgorithm, type ObjectId } from '../../../shared/git/object.ts';
import { isValidRefName, TAGS, type RefName } from '../../../shared/git/ref-name.ts';
import { parseGitUrl, redactUrls, withoutCredentials } from '../../../shared/protocol/git-url.ts';
import type { Setting } from '../../client/environment.ts';
import { withSshAgents } from '../../credentials/ssh-agents.ts';
import * as unattended from '../../credentials/unattended.ts';
import type { GitConfig } from '../../git/config.ts';
import { whileSpaceLasts } from '../../git/limits.ts';
import { presentObjects } from '../../git/objects.ts';
import { describePacks } from '../../git/packs.ts';
import type { Quarantine } from '../../git/quarantine.ts';
import { canPoll, readRemotes, type Remote } from '../../git/remotes.ts';
import type { Repository } from '../../git/repository.ts';
import { fromLines, parseProgress, runDetached, toLines, type DetachedOptions } from '../../git/run.ts';
import { ClusterRefs, MAX_INVALID } from '../../remote/cluster-refs.ts';
import { rateLimited } from '../../remote/discovery.ts';
import { RefMap, type ClusterRef } from '../../remote/ref-map.ts';
import type { DownloadStep, PrefetchJob, RunOptions, Source } from '../prefetch.ts';
import { POLLS } from '../slots.ts';

const LIST_TIMEOUT_MS = 60_000;
const FETCH_TIMEOUT_MS = 300_000;
/** Each is an argument, and Windows allows a command line of 32,767 characters. */
const MAX_UNNAMED_TIPS = 200;

/** One remote of a repository, and the configuration that it was read from. */
export interface RemoteContext {
  repository: Repository;
  config: GitConfig;
  remote: Remote;
}

/** The hosts that have asked this machine for a wait. Only a prefetch that the user asks for goes to one. */
export const RATE_LIMITS = new RateLimits();

/** Git shows a response's headers only in its trace, which leaves out credentials. */
const TRACE = { GIT_TRACE_CURL: '2', GIT_TRACE_CURL_NO_DATA: '1', GIT_TRACE_BARE: '1' };
const TRACE_LINE = /(== Info:|=> Send header|<= Recv header).*\n?/g;

const NOISE =
  /^(remote: )?([A-Z][a-z]+ [a-z]+: +\d|Total \d)|^Please make sure you have|^and the repository exists/;

interface RemoteRun extends Omit<DetachedOptions, 'env'> {
  env?: NodeJS.ProcessEnv;
  /** The remotes from which git may also fetch the objects that a partial clone lacks. */
  promisors?: Remote[];
}

/** Runs `git ARGS -- REMOTE`. Returns its output, and how long it took. */
function runAgainstRemote(
  target: RemoteContext,
  args: string[],
  options: RemoteRun,
): ReturnType<typeof runOnce> {
  return withSshAgents(target.config, (env) =>
    runOnce(target, args, { ...options, env: { ...options.env, ...env } }),
  );
}

async function runOnce(
  target: RemoteContext,
  args: string[],
  { promisors = [], ...options }: RemoteRun,
): Promise<{ output: ByteString; milliseconds: number }> {
  const { repository, config, remote } = target;
  await repository.checkOwner();
  // A remote's path may be relative.
  const location = ['-C', repository.path, `--git-dir=${repository.gitDir}`];
  let ssh = 'false';
  for (const { url } of [...promisors, remote])
    if (parseGitUrl(url).transport === 'ssh')
      ssh = await unattended.quietSsh(url, config, location, options.signal);
  const settings = [...unattended.readOnlyHelpers(config), ...(options.settings ?? [])];
  const env: NodeJS.ProcessEnv = {
    ...unattended.NO_PROMPTS,
    ...options.env,
    GIT_SSH_COMMAND: ssh,
    // The user's protocol.* settings decide.
    GIT_ALLOW_PROTOCOL: undefined,
    ...TRACE,
    ...(promisors.length > 0 && { GIT_NO_LAZY_FETCH: undefined }),
  };
  const started = performance.now();
  const command = [...location, ...args, '--', remote.name];
  const { succeeded, stdout, stderr } = await runDetached(command, {
    ...options,
    env,
    settings,
    maxStderr: 64 * 1024,
  });
  if (!succeeded) {
    const error = toError(stderr, target);
    RATE_LIMITS.note(remote.url, error);
    throw error;
  }
  return { output: stdout, milliseconds: Math.round(performance.now() - started) };
}

/** The status and headers of the last response in git's trace. */
function lastResponse(trace: string): { status: number; headers: Record<string, string> } {
  const lines = [...trace.matchAll(/<= Recv header: (.*)/g)].map(([, line]) => line);
  const [statusLine = '', ...fields] = lines.slice(lines.findLastIndex((line) => line.startsWith('HTTP/')));
  const headers = fields.map(
    (field) => [field.split(':')[0].toLowerCase(), field.slice(field.indexOf(':') + 1)] as const,
  );
  return { status: Number(statusLine.split(' ')[1]), headers: Object.fromEntries(headers) };
}

function toError(traced: string, { config, remote }: RemoteContext): DhtError {
  const url = withoutCredentials(remote.url);
  const stderr = traced.replace(TRACE_LINE, '');
  const { status, headers } = lastResponse(traced);
  const explanation = /^remote: (.{0,200})/m.exec(stderr)?.[1].trim() ?? '';
  const waitMs = rateLimitWaitMs(status, headers, explanation);
  if (waitMs !== undefined) return rateLimited(url, waitMs, explanation);
  const reason = gitFailureIn(stderr);
  const error = (message: string): DhtError => new DhtError(reason, message, { url });
  if (reason === 'authentication-failed') {
    const cause = `authentication failed for ${url}`;
    return unattended.skipsHelpers(config)
      ? unattended.untrustedLogin(`${cause}; the agent does not run a credential helper that may prompt`, url)
      : error(`${cause}; store valid credentials with a Git credential helper, then run "git dht prefetch"`);
  }
  const refusal = unattended.sshRefusal(reason, url, config);
  if (refusal) return refusal;

  const lines = stderr.split(/\s*[\r\n]\s*/).filter((line) => line && !NOISE.test(line));
  const cause =
    lines
      .slice(-4)
      .map((line) => redactUrls(line.replace(/^(fatal|error): /, '')))
      .join('; ') || 'git gave no reason';
  if (reason === 'access-denied') return error(`${url} denies access: ${cause}`);
  if (reason === 'repository-not-found')
    return error(`there is no repository at ${url}, or you may not read it`);
  if (reason === 'unreachable') return error(`cannot reach ${url}: ${cause}`);
  return error(`git could not fetch from ${url}: ${cause}`);
}

/** With these flags, the settings of `fetchWithGit`, and object ids as its refspecs, `git fetch` writes objects and nothing else. */
const OBJECTS_ONLY = [
  '--refmap=',
  '--no-tags',
  '--no-prune',
  '--no-write-fetch-head',
  '--no-recurse-submodules',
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
interface GitFetch extends RemoteContext, RunOptions {
  quarantine: Quarantine;
  unnamed?: ObjectId[];
  /** A server would leave out a blob that a common commit reaches, although a partial clone lacks it. */
  withoutHaves?: boolean;
}

/** Fetches what `wants` reach into the quarantine. Returns the size of all that the quarantine then holds. */
export async function fetchWithGit(wants: ObjectId[], context: GitFetch): Promise<PackSizes> {
  const { repository, config, remote, quarantine, unnamed = [], signal, onProgress } = context;
  const settings: Setting[] = [
    ['fetch.unpackLimit', '1'],
    [`remote.${remote.name}.followRemoteHEAD`, 'never'],
    // These also hold for a fetch that this one starts, which must not maintain the quarantine.
    ['maintenance.auto', 'false'],
    ['gc.auto', '0'],
    ['fetch.writeCommitGraph', 'false'],
  ];
  // Git always asks for a thin pack, whose delta bases a partial clone may have to fetch first.
  const promisors = readRemotes(config).filter(({ promisor }) => promisor);
  if (context.withoutHaves) settings.push(['fetch.negotiationAlgorithm', 'noop']);
  // Fetching a bundle would write refs under refs/bundles/.
  if (config.get('fetch.bundleuri')) settings.push(['fetch.bundleURI', '']);
  const tips = unnamed.length > 0 ? [...unnamed.slice(0, MAX_UNNAMED_TIPS), 'refs/*'] : [];
  const args = [
    'fetch',
    ...OBJECTS_ONLY,
    ...tips.map((tip) => `--negotiation-tip=${tip}`),
    '--progress',
    '--stdin',
  ];
  await whileSpaceLasts(repository.objectFolder, signal, (signal) =>
    runAgainstRemote(context, args, {
      settings,
      promisors: promisors.every((each) => canPoll(each, config)) ? promisors : [],
      input: toLines(wants),
      env: quarantine.env,
      signal,
      silenceMs: FETCH_TIMEOUT_MS,
      onStderr(text) {
        for (const progress of parseProgress(text)) onProgress?.(progress);
      },
    }),
  );
  const packs = await describePacks(await quarantine.adoptFetched(signal));
  return {
    objects: packs.reduce((sum, { objects }) => sum + objects, 0),
    bytes: packs.reduce((sum, { bytes }) => sum + bytes, 0),
  };
}

/** The source of a prefetch that downloads with git. `refs` are those that the remote has just listed. */
export function gitSource(job: PrefetchJob, refs: ClusterRefs): Source {
  const download: Source['download'] = (wants, step) => downloadWithGit(wants, { ...job, ...step });
  return { url: withoutCredentials(job.remote.url), refs, download };
}

/** Downloads first `wants`, then the annotated tags that turn out to point into their history. */
async function downloadWithGit(wants: ObjectId[], context: GitFetch & DownloadStep): Promise<void> {
  const { repository, plan, quarantine, exchange, signal } = context;
  let total = await fetchWithGit(wants, context);
  const ids = plan.tags.flatMap(({ id, follows }) => (follows ? [id, follows] : []));
  const present = await presentObjects(repository, ids, { signal, env: quarantine.env });
  const tags = plan.tags.flatMap(({ id, follows }) =>
    follows && present.has(follows) && !present.has(id) ? id : [],
  );
  if (tags.length > 0) total = await fetchWithGit(tags, context);
  exchange.negotiatedByGit = true;
  exchange.objects = total.objects;
  exchange.bytesReceived = total.bytes;
}
