// Runs the user's git-lfs in a scratch repository. The hooks and settings that git-lfs likes to write end up there, and
// it finds neither an .lfsconfig nor any setting that names a program. Only its object store is the user's.
import { existsSync } from 'node:fs';
import { rm } from 'node:fs/promises';
import { homedir } from 'node:os';
import { join, resolve } from 'node:path';
import { decodeText } from '../../shared/bytes.ts';
import { DhtError, hasReason } from '../../shared/errors.ts';
import { gitFailureIn } from '../../shared/git/failure.ts';
import type { ObjectId } from '../../shared/git/object.ts';
import * as urls from '../../shared/protocol/git-url.ts';
import type { Setting } from '../client/environment.ts';
import { storedCredentials, type Credential } from '../credentials/authorization.ts';
import { withSshAgents } from '../credentials/ssh-agents.ts';
import { NO_PROMPTS, quietSsh } from '../credentials/unattended.ts';
import type { GitConfig } from '../git/config.ts';
import { checkFreeSpace, whileSpaceLasts } from '../git/limits.ts';
import { rewriteUrl, type Remote } from '../git/remotes.ts';
import type { Repository } from '../git/repository.ts';
import type { ScratchRepository } from '../git/scratch.ts';
import { readNetwork, safeOnNetwork } from '../network/settings.ts';
import { refusal } from '../remote/discovery.ts';

const SILENCE_MS = 300_000;
/** The user's settings that git-lfs gets. They say how to reach a server, and none of them names a program. */
const INHERITED =
  /^(http\..*|ssh\.variant|core\.sharedrepository|lfs\.(concurrenttransfers|(dial|tls)timeout|keepalive|gitprotocol|(.*\.)?(activitytimeout|sshtransfer)))$/;
const FIXED: Setting[] = [
  // The agent has its own schedule for trying again.
  ['lfs.transfer.maxRetries', '1'],
  ['lfs.ssh.retries', '0'],
  ['lfs.ssh.autoMultiplex', 'false'],
];
/**
 * The only credential helper that git-lfs sees. It gives out the login in its environment until that is refused, and
 * then leaves a file that says so. With a helper that cannot forget, git-lfs would send a wrong password without end.
 */
const HELPER = `!given_login() {
  if test "$1" = store; then :
  elif test "$1" = get && test -n "$LFS_LOGIN" && ! test -e "$LFS_REFUSED"; then printf '%s\\n' "$LFS_LOGIN"
  else : >"$LFS_REFUSED"; fi
}; given_login`;

export interface LfsContext {
  repository: Repository;
  config: GitConfig;
  scratch: ScratchRepository;
  signal: AbortSignal;
}

export interface LfsFile {
  /** The SHA-256 of its content. */
  oid: string;
  bytes: number;
  /** Whether the repository's LFS store has it. */
  present: boolean;
}

/** The values of lfs.fetchInclude and lfs.fetchExclude. */
export type PathFilter = Partial<Record<'include' | 'exclude', string>>;

interface Server {
  /** The URL of the Git repository. */
  url: string;
  /** The URL of its LFS server, if the user's configuration names one. */
  lfsUrl?: string;
}

function storeFolder({ repository, config }: LfsContext): string {
  return resolve(repository.gitDir, config.get('lfs.storage') || 'lfs');
}

async function run(
  context: LfsContext,
  args: string[],
  { env = {}, settings = [] }: { env?: NodeJS.ProcessEnv; settings?: Setting[] } = {},
): ReturnType<ScratchRepository['runDetached']> {
  const { config, scratch, signal } = context;
  const inherited = config.entries.filter(([key]) => INHERITED.test(key));
  // In the environment, this would also apply to a remote that is a path.
  await scratch.git(['config', 'lfs.storage', storeFolder(context)], { signal });
  return scratch.runDetached(['lfs', ...args], {
    env: { ...NO_PROMPTS, GIT_SSH_COMMAND: 'false', GIT_LFS_FORCE_PROGRESS: '1', ...env },
    settings: [...inherited, ...FIXED, ...settings],
    signal,
    silenceMs: SILENCE_MS,
  });
}

/** The pointers in `tree` that pass the filter, by the path of each. No path may have a line break. */
export async function listFiles(
  context: LfsContext,
  tree: ObjectId,
  filter: PathFilter,
): Promise<Map<string, LfsFile>> {
  const flags = Object.entries(filter).flatMap(([name, value]) => (value ? `--${name}=${value}` : []));
  const { succeeded, stdout, stderr } = await run(context, ['ls-files', '--debug', ...flags, tree]);
  if (!succeeded && !(await run(context, ['version'])).succeeded) {
    const advice = 'install it, or restart the agent with a PATH that has it';
    throw new DhtError('git-failed', 'the agent cannot run git-lfs', { advice });
  }
  if (!succeeded) throw new DhtError('git-failed', `git lfs ls-files failed: ${causeIn(stderr)}`);
  const entry = /^filepath: ([^\n]*)\n +size: (\d+)\ncheckout: \w+\ndownload: (\w+)\n +oid: \w+ (\w+)$/gm;
  return new Map(
    [...stdout.matchAll(entry)].map(([, path, bytes, present, oid]) => [
      path,
      { oid, bytes: Number(bytes), present: present === 'true' },
    ]),
  );
}

/** The servers to try for a remote's LFS files: its mirror and then its host, unless the user has named another. */
export function lfsServers({ name, url, via }: Remote, config: GitConfig): Server[] {
  const configured = config.get('lfs.url') ?? config.get(`remote.${name}.lfsurl`);
  if (configured) return [{ url: urls.withoutDhtPrefix(url), lfsUrl: rewriteUrl(configured, config) }];
  return [...new Set([via ?? url, url].map(urls.withoutDhtPrefix))].map((each) => ({ url: each }));
}

/** Downloads the files of all the pointers in `tree` that the store lacks. */
export async function fetchFiles(context: LfsContext, tree: ObjectId, server: Server): Promise<void> {
  const { repository, config, signal } = context;
  const address = server.lfsUrl ?? server.url;
  const http = urls.parseHttpUrl(address);
  if (http) return fetchOverHttp(context, tree, server, http);
  if (urls.parseGitUrl(address).transport !== 'ssh') return fetchOnce(context, tree, server);
  const ssh = await quietSsh(address, config, [`--git-dir=${repository.gitDir}`], signal);
  return withSshAgents(config, (env) =>
    fetchOnce(context, tree, server, { env: { ...env, GIT_SSH_COMMAND: ssh } }),
  );
}

/** Tries without a login, and then with each one that the agent itself would send to the server. */
async function fetchOverHttp(context: LfsContext, tree: ObjectId, server: Server, lfs: URL): Promise<void> {
  const { repository, scratch, signal } = context;
  const remote = urls.clusterUrl(server.url);
  const account = remote?.origin === lfs.origin && !lfs.username ? remote : lfs;
  // Git-lfs reads the network settings itself, and knows some that the agent refuses.
  const network = await readNetwork(lfs, signal, repository.gitDir).catch(() => undefined);
  const untried = safeOnNetwork(storedCredentials(account, repository.gitDir, signal), lfs, network);
  const refused = join(scratch.gitDir, 'login-refused');
  const settings: Setting[] = [[`credential.${lfs.origin}.helper`, HELPER]];
  // A password in the URL is one of the logins, and must not be in git-lfs's messages.
  const bare = {
    url: urls.withoutCredentials(server.url),
    lfsUrl: server.lfsUrl && urls.withoutCredentials(lfs),
  };
  for (let credential: Credential | void = undefined; ;) {
    await rm(refused, { force: true });
    const env = { LFS_LOGIN: credential ? helperAnswer(credential) : '', LFS_REFUSED: refused };
    try {
      return await fetchOnce(context, tree, bare, { env, settings });
    } catch (error) {
      if (!existsSync(refused) && !hasReason(error, 'authentication-failed')) throw error;
    }
    credential = (await untried.next()).value;
    if (!credential) throw refusal(urls.withoutCredentials(lfs), 401);
  }
}

function helperAnswer({ authorization }: Credential): string {
  const login = decodeText(atob(authorization.slice('Basic '.length)));
  return `username=${login.replace(':', '\npassword=')}`;
}

async function fetchOnce(
  context: LfsContext,
  tree: ObjectId,
  { url, lfsUrl }: Server,
  { env, settings = [] }: Parameters<typeof run>[2] = {},
): Promise<void> {
  const { scheme, transport } = urls.parseGitUrl(url);
  const isPath = transport === 'file' && !scheme;
  const location = isPath ? resolve(context.repository.path, url.replace(/^~(?=\/)/, homedir)) : url;
  const remote: Setting[] = [['remote.origin.url', location]];
  if (lfsUrl) remote.push(['lfs.url', lfsUrl]);
  const folder = storeFolder(context);
  await checkFreeSpace(folder, 'the LFS files');
  const options = { env, settings: [...remote, ...settings] };
  const { succeeded, stderr } = await whileSpaceLasts(
    folder,
    context.signal,
    (signal) => run({ ...context, signal }, ['fetch', 'origin', tree], options),
    'the LFS files',
  );
  if (succeeded) return;
  const shown = urls.withoutCredentials(lfsUrl ?? url);
  const message = `git-lfs could not fetch from ${shown}: ${causeIn(stderr)}`;
  throw new DhtError(gitFailureIn(stderr), message, { url: shown });
}

/** The first of git-lfs's complaints. It makes one for each file, and the query of a file's URL may hold a token. */
function causeIn(stderr: string): string {
  const lines = stderr.split(/\s*[\r\n]\s*/).filter((line) => line && !/^(fetch: )?Fetching ref/.test(line));
  return urls
    .redactUrls(lines[0] ?? 'it gave no reason')
    .replace(/\?[^\s"]+/g, '')
    .slice(0, 400);
}
