// Parses the URLs of Git remotes, in every form that "GIT URLS" in git-fetch(1) lists.
import { DhtError } from '../errors.ts';

export type Transport = 'http' | 'ssh' | 'git' | 'file';

/** The parts of a remote's URL as they are written: percent escapes are not decoded. A missing part is empty. */
export interface GitUrl {
  /** Undefined if git runs a remote helper that is not its own, or does not know the scheme. */
  transport?: Transport;
  /** The `NAME` of `NAME::ADDRESS`. The fields below describe the address. */
  helper?: string;
  /** Empty for a local path and for the scp-like form `USER@HOST:PATH`. */
  scheme: string;
  /** The user, password, host and port in one piece. */
  authority: string;
  user: string;
  password: string;
  /** An IPv6 address has no brackets here. */
  host: string;
  port: string;
  path: string;
}

const TRANSPORTS = new Map<string, Transport>([
  ['http', 'http'],
  ['https', 'http'],
  ['ssh', 'ssh'],
  ['git+ssh', 'ssh'],
  ['ssh+git', 'ssh'],
  ['git', 'git'],
  ['file', 'file'],
]);
const HELPER_FORM = /^([a-z\d][a-z\d+.-]*|)::(.*)$/is;
const SCHEME_FORM = /^([a-z\d][a-z\d+.-]*):\/\/([^/]*)(.*)$/is;
/** A colon before any slash ends the host, unless it is in brackets. */
const SCP_FORM = /^((?:[^:/]*@)?\[[^\]/]*\][^:/]*|[^:/]*):(.*)$/s;

/** Splits `text` where git would. It never fails, since git takes any other text for a local path. */
export function parseGitUrl(text: string): GitUrl {
  const [, helper, address = text]: (string | undefined)[] = HELPER_FORM.exec(text) ?? [];
  const url = parseAddress(address);
  return helper === undefined ? url : { ...url, helper, transport: undefined };
}

function parseAddress(text: string): GitUrl {
  const url = SCHEME_FORM.exec(text);
  if (url) return { transport: TRANSPORTS.get(url[1]), scheme: url[1], ...split(url[2]), path: url[3] };
  const hasDrive = process.platform === 'win32' && /^[a-z]:/i.test(text);
  const scp = hasDrive ? null : SCP_FORM.exec(text);
  if (scp) return { transport: 'ssh', scheme: '', ...split(scp[1]), path: scp[2] };
  return { transport: 'file', scheme: '', ...split(''), path: text };
}

function split(authority: string): Omit<GitUrl, 'scheme' | 'path'> {
  // Brackets hold an IPv6 address or a host with its port, and may hold the user as well.
  const [, bracketed = authority, outerPort = ''] = /^(.*\]):(\d*)$/s.exec(authority) ?? [];
  const bare = bracketed.replace(/(^|@)\[([^\]]*)\]$/, '$1$2');
  const at = bare.lastIndexOf('@');
  const [, user, password] = /^([^:]*):?(.*)$/s.exec(bare.slice(0, Math.max(at, 0)))!;
  const rest = bare.slice(at + 1);
  const [, host = rest, port = outerPort] = /^([^:]*):(\d*)$/.exec(rest) ?? [];
  return { authority, user, password, host, port };
}

/**
 * Whether the URL names an ordinary host, perhaps with a user and a port, and has no password. Neither name can
 * start with a dash, which ssh would take for an option.
 */
export function hasSafeAuthority({ authority }: GitUrl): boolean {
  return /^(\w[\w.+-]*@)?(\w[\w.-]*|\[[\da-f:]+\])(:\d+)?$/i.test(authority);
}

/** The `USER@HOST` or `HOST` that git passes to ssh. */
export function sshLogin({ user, password, host }: GitUrl): string {
  return user ? `${user}${password && `:${password}`}@${host}` : host;
}

/** `text` as a URL to send requests to, or undefined unless it is a valid HTTP or HTTPS URL. */
export function parseHttpUrl(text: string): URL | undefined {
  // The parser of Node would drop or change white space and backslashes, which git does not.
  return /^https?:\/\/[^\s\\\p{Cc}]*$/iu.test(text) && URL.canParse(text) ? new URL(text) : undefined;
}

/** The URL without the `dht::` that makes git use our remote helper. */
export function withoutDhtPrefix(url: string): string {
  return url.replace(/^dht::/, '');
}

/** The URL at which a remote may be a cluster: undefined unless it is HTTP or HTTPS, with or without `dht::`. */
export function clusterUrl(remoteUrl: string): URL | undefined {
  const url = parseHttpUrl(withoutDhtPrefix(remoteUrl));
  return url && Object.assign(url, { pathname: url.pathname.replace(/\/+$/, ''), hash: '' });
}

/**
 * The URL at which an SSH remote may be a cluster, in the form `ssh://USER@HOST:PORT/PATH`. It is undefined for other
 * remotes, and for a path that no repository of a cluster can have.
 */
export function sshClusterUrl(remoteUrl: string): URL | undefined {
  const url = parseGitUrl(remoteUrl);
  if (
    url.transport !== 'ssh' ||
    !hasSafeAuthority(url) ||
    !/^(\/?\w[\w.-]*(\/\w[\w.-]*)*)?\/?$/.test(url.path)
  )
    return undefined;
  const text = `ssh://${url.authority}/${url.path.replace(/^\/|\/$/g, '')}`;
  return URL.canParse(text) ? new URL(text) : undefined;
}

/** The URL at which the agent can connect to a remote if that is a cluster, over HTTP or over SSH. */
export function connectionUrl(remoteUrl: string): URL | undefined {
  return clusterUrl(remoteUrl) ?? sshClusterUrl(remoteUrl);
}

/** The error for a URL, as the user gave it, that has no `clusterUrl`. */
export function notClusterUrl(
  given: string,
  reason: 'not-a-cluster-url' | 'not-a-cluster' = 'not-a-cluster-url',
): DhtError {
  const url = withoutCredentials(given);
  const message = `${url} is not a cluster URL such as https://HOST/TEAM/NAME.git`;
  return new DhtError(reason, message, { url });
}

/** The name of the repository at a URL's path, such as `team/name`. */
export function repositoryName(path: string): string {
  return path.replace(/^\/|(\.git)?\/?$/g, '');
}

/** The URL without its user and password, so that it can be shown and logged. */
export function withoutCredentials(url: string | URL): string {
  return String(url).replace(/:\/\/[^/]*@/, '://');
}

/** Removes the user and password from every URL in a message, such as one of git's. */
export function redactUrls(text: string): string {
  return text.replace(/:\/\/[^/\s]*@/g, '://');
}
