// Finds the credentials that git would send to a URL, in the order in which it would try them.
import { unescape } from 'node:querystring';
import { basicAuthorization, basicHeader, hostOf } from '../../platform/http/proxy.ts';
import { execGit } from '../../platform/spawn-git.ts';
import { fromByteString, toByteString, type ByteString } from '../../shared/bytes.ts';
import { clusterUrl, withoutCredentials } from '../../shared/protocol/git-url.ts';
import { cachedUrl, hostUrl, readCaches } from '../git/caches.ts';
import { GitConfig } from '../git/config.ts';
import { readRemotes } from '../git/remotes.ts';
import { Repository } from '../git/repository.ts';
import { NO_REPOSITORY, runDetached } from '../git/run.ts';
import { readNetrc } from './netrc.ts';
import { NO_PROMPTS, readOnlyHelpers, skipsHelpers, untrustedLogin } from './unattended.ts';

const HELPER_TIMEOUT_MS = 30_000;

export interface Credential {
  /** The value of the Authorization header. */
  authorization: string;
  /** Is called when the server has accepted it. */
  approve?: () => Promise<void>;
  /** True for the login of the host behind a cache. It may go only to the cache's own URL, and through no proxy unencrypted. */
  ofHost?: boolean;
}

/** Yields credentials for `url`, and is resumed when the server has refused one. `gitDir` is the repository whose settings apply. */
export interface CredentialSource {
  (url: URL, gitDir: string | undefined, signal: AbortSignal): AsyncGenerator<Credential, void>;
  /** Set if the user is waiting for the command, so that ssh may prompt too. */
  mayPrompt?: boolean;
}

/**
 * For the background. It asks only the credential helpers that cannot prompt, and never changes what they store. For a
 * cache that the user has configured, the logins for its host come first.
 */
export const storedCredentials: CredentialSource = async function* (url, gitDir, signal) {
  if (url.password) return yield* writtenCredentials(url);
  const repository = await Repository.ifTrusted(gitDir);
  const config = await GitConfig.read(repository);
  const host = await hostAccount(url, config);
  let answered = false;
  if (host) {
    const logins = storedFor(host, repository, config, signal);
    for await (const login of logins) {
      answered ||= login.fromHelper;
      yield { authorization: login.authorization, ofHost: true };
    }
  }
  for await (const { authorization, fromHelper } of storedFor(url, repository, config, signal)) {
    answered ||= fromHelper;
    yield { authorization };
  }
  if (answered || !skipsHelpers(config)) return;
  const shown = withoutCredentials(url);
  throw untrustedLogin(
    `authentication failed for ${shown}; the agent does not run a credential helper that may prompt`,
    shown,
  );
};

async function* storedFor(
  url: URL,
  repository: Repository | undefined,
  config: GitConfig,
  signal: AbortSignal,
): AsyncGenerator<{ authorization: string; fromHelper: boolean }, void> {
  for await (const { authorization } of writtenCredentials(url)) yield { authorization, fromHelper: false };
  if (url.password) return;
  const answer = await askHelpers(url, repository, config, signal);
  if (answer) yield { authorization: authorizationIn(answer), fromHelper: true };
  else if (url.username) yield { authorization: basicAuthorization(url), fromHelper: false };
}

/** The URL on the host whose login the cache at `url` may get: that of a remote, which may name a user, or else the bare one. */
async function hostAccount(url: URL, config: GitConfig): Promise<URL | undefined> {
  if (readCaches(config).caches.length === 0) return undefined;
  // A repository's own configuration cannot say where a login goes.
  const { caches } = readCaches(await GitConfig.read());
  const host = hostUrl(url, caches);
  const remotes = readRemotes(config).filter(
    (each) => cachedUrl(each.url, caches) === withoutCredentials(url),
  );
  return remotes.map((each) => clusterUrl(each.url)).find((each) => each?.origin === host?.origin) ?? host;
}

/** For one command in the user's own process. Like git it may prompt, and it has the helpers store or erase the answer. */
export function promptedCredentials(): CredentialSource {
  /** By origin, so that the sockets to several nodes share one prompt. */
  const answers = new Map<string, Promise<ByteString | undefined>>();
  const approved = new Set<ByteString>();
  async function credential(
    action: string,
    input: ByteString,
    signal: AbortSignal,
  ): Promise<ByteString | undefined> {
    const { status, stdout } = await execGit(['credential', action], {
      input: fromByteString(`${input}\n`),
      signal,
    });
    return status === 0 ? toByteString(stdout) : undefined;
  }
  const source: CredentialSource = async function* (url, _, signal) {
    yield* writtenCredentials(url);
    if (url.password) return;
    if (url.username) yield { authorization: basicAuthorization(url) };
    if (!answers.has(url.origin)) answers.set(url.origin, credential('fill', `url=${url.href}\n`, signal));
    const answer = await answers.get(url.origin);
    if (!answer) return;
    const approve = async (): Promise<void> => {
      if (approved.has(answer)) return;
      approved.add(answer);
      await credential('approve', answer, signal);
    };
    yield { authorization: authorizationIn(answer), approve };
    await credential('reject', answer, signal);
  };
  source.mayPrompt = true;
  return source;
}

/** The Proxy-Authorization header for a proxy whose URL has a user. */
export async function findProxyAuthorization(
  url: URL,
  repository: Repository | undefined,
  signal: AbortSignal,
): Promise<string | undefined> {
  if (url.password) return basicAuthorization(url);
  const answer = await askHelpers(url, repository, await GitConfig.read(repository), signal);
  return answer && authorizationIn(answer);
}

/** The password in the URL itself, or else the one in `.netrc`. */
async function* writtenCredentials(url: URL): AsyncGenerator<Credential, void> {
  const [login, password] = [url.username, url.password].map((part) => unescape(part));
  const found = password ? { login, password } : await readNetrc(hostOf(url), login);
  if (found) yield { authorization: basicHeader(found.login, found.password) };
}

async function askHelpers(
  url: URL,
  repository: Repository | undefined,
  config: GitConfig,
  signal: AbortSignal,
): Promise<ByteString | undefined> {
  const args = [repository ? `--git-dir=${repository.gitDir}` : NO_REPOSITORY, 'credential', 'fill'];
  const options = {
    input: `url=${url.href}\n\n`,
    env: NO_PROMPTS,
    settings: readOnlyHelpers(config),
    signal,
  };
  // Git fails when no helper has an answer, because it may not prompt.
  const result = await runDetached(args, { ...options, silenceMs: HELPER_TIMEOUT_MS }).catch(() => undefined);
  return result?.succeeded ? result.stdout : undefined;
}

/** `answer` is the output of `git credential fill`. */
function authorizationIn(answer: ByteString): string {
  const field = (name: string): string => new RegExp(`^${name}=(.*)`, 'm').exec(answer)?.[1] ?? '';
  return `Basic ${btoa(`${field('username')}:${field('password')}`)}`;
}
