import { isAbsolute, sep } from 'node:path';
import { fileURLToPath } from 'node:url';
import { basicAuthorization } from '../../platform/http/proxy.ts';
import { DhtError } from '../../shared/errors.ts';
import { hasSafeAuthority, parseGitUrl, sshLogin, type GitUrl } from '../../shared/protocol/git-url.ts';
import { matchesWildcard } from '../../shared/wildcard.ts';

export const PROTOCOLS = ['https', 'http', 'ssh', 'file'] as const;
export type Protocol = (typeof PROTOCOLS)[number];

const MAX_LENGTH = 2000;

export interface HttpAddress {
  protocol: 'https' | 'http';
  url: string;
  authorization: string;
  /** Throws if this node may not follow a redirect to `url`. */
  checkRedirect(url: URL): void;
}
/** An upstream that is reached by running ssh or git. */
export type ProcessAddress = { url: string; path: string } & (
  { protocol: 'ssh'; host: string; port: string } | { protocol: 'file' }
);
export type Address = HttpAddress | ProcessAddress;

/** What the operator lets a node mirror. Without patterns, any upstream is allowed that uses one of the protocols. */
export interface AllowedUpstreams {
  protocols: readonly Protocol[];
  patterns?: readonly UpstreamPattern[];
}

/** In both parts, `*` matches anything. They are matched apart, so that one in the host cannot match a path. */
export interface UpstreamPattern {
  server: string;
  path: string;
}

/** Parses a mirror's upstream. `text` may hold credentials, so neither the result's `url` nor an error repeats it. */
export function parseUpstream(text: string, allowed: AllowedUpstreams): Address {
  const address = text.length > MAX_LENGTH || /\p{Cc}/u.test(text) ? undefined : tryParse(text, allowed);
  if (!address) {
    const forms = 'https://HOST/PATH, ssh://USER@HOST/PATH or USER@HOST:PATH';
    throw new DhtError('invalid-upstream', `the upstream is not a URL such as ${forms}`);
  }
  if (!allowed.protocols.includes(address.protocol)) {
    const data = { protocol: address.protocol, allowed: allowed.protocols.join() };
    const message = `this node does not mirror over ${data.protocol}; its --mirror-protocols are "${data.allowed}"`;
    throw new DhtError('protocol-not-allowed', message, data);
  }
  checkListed(address, allowed);
  return address;
}

/** Parses one entry of `--mirror-upstreams`. One without a path allows all of its host. */
export function parseUpstreamPattern(text: string): UpstreamPattern | undefined {
  const address = tryParse(text.replace(/^([^/]+:)$/, '$1*'), { protocols: PROTOCOLS });
  const parts = address && partsOf(address);
  return parts && { ...parts, path: parts.path || '*' };
}

function checkListed(address: Address | undefined, { patterns }: AllowedUpstreams): void {
  const { server = '', path = '' } = address ? partsOf(address) : {};
  // The host could resolve these to a path outside the pattern.
  const escapes = /(^|\/)\.\.|\\|%(2e|2f|5c|25)/i.test(path);
  const matches = (pattern: UpstreamPattern): boolean =>
    matchesWildcard(pattern.server, server) && matchesWildcard(pattern.path, path);
  if (!patterns || (!escapes && patterns.some(matches))) return;
  const message = `${address?.url} is not among this node's --mirror-upstreams; ask its operator to add it`;
  throw new DhtError('upstream-not-allowed', message, { url: address?.url });
}

function partsOf(address: Address): UpstreamPattern {
  const bare = (path: string): string => path.replace(/^\/+|(\.git)?\/*$/g, '');
  if (address.protocol === 'file') return { server: 'file', path: bare(address.path.replaceAll(sep, '/')) };
  if (address.protocol === 'ssh')
    return { server: `ssh://${address.host.toLowerCase()}:${address.port || 22}`, path: bare(address.path) };
  const { origin, pathname } = new URL(address.url);
  return { server: origin, path: bare(pathname) };
}

function tryParse(text: string, allowed: AllowedUpstreams): Address | undefined {
  try {
    if (isAbsolute(text)) return { protocol: 'file', url: text, path: text };
    if (!text.includes('://')) return sshAddress(text, parseGitUrl(text));
    const url = new URL(text);
    const { protocol, pathname } = url;
    // A query may hold a token, which would be shown with the URL.
    if (url.search || url.hash) return undefined;
    if (protocol === 'file:') return { protocol: 'file', url: text, path: fileURLToPath(url) };
    if (protocol === 'ssh:') {
      const path = decodeURIComponent(pathname).replace(/^\/~/, '~');
      return sshAddress(text, { ...parseGitUrl(url.href), path });
    }
    if (protocol !== 'https:' && protocol !== 'http:') return undefined;
    return {
      protocol: protocol === 'https:' ? 'https' : 'http',
      url: url.origin + pathname.replace(/\/$/, ''),
      authorization: basicAuthorization(url),
      checkRedirect: ({ href }) => checkListed(tryParse(href, allowed), allowed),
    };
  } catch {
    return undefined;
  }
}

function sshAddress(url: string, parts: GitUrl): Address | undefined {
  const { transport, port, path } = parts;
  // A dash would start an option. In `USER:PASSWORD@HOST:PATH`, the password would be taken for part of the path.
  const safe = hasSafeAuthority(parts) && /^[^-:].*$/.test(path) && !/^[^/]*@/.test(path);
  return transport === 'ssh' && safe
    ? { protocol: 'ssh', url, host: sshLogin(parts), port, path }
    : undefined;
}
