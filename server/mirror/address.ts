import { isAbsolute } from 'node:path';
import { fileURLToPath } from 'node:url';
import { basicAuthorization } from '../../platform/http/proxy.ts';
import { DhtError } from '../../shared/errors.ts';
import { hasSafeAuthority, parseGitUrl, sshLogin, type GitUrl } from '../../shared/protocol/git-url.ts';

export const PROTOCOLS = ['https', 'http', 'ssh', 'file'] as const;
export type Protocol = (typeof PROTOCOLS)[number];

const MAX_LENGTH = 2000;

export interface HttpAddress {
  protocol: 'https' | 'http';
  url: string;
  authorization: string;
}
/** An upstream that is reached by running ssh or git. */
export type ProcessAddress = { url: string; path: string } & (
  { protocol: 'ssh'; host: string; port: string } | { protocol: 'file' }
);
export type Address = HttpAddress | ProcessAddress;

/** Parses a mirror's upstream. `text` may hold credentials, so neither the result's `url` nor an error repeats it. */
export function parseUpstream(text: string, allowed: readonly Protocol[]): Address {
  const address = text.length > MAX_LENGTH || /\p{Cc}/u.test(text) ? undefined : tryParse(text);
  if (!address) {
    const forms = 'https://HOST/PATH, ssh://USER@HOST/PATH or USER@HOST:PATH';
    throw new DhtError('invalid-upstream', `the upstream is not a URL such as ${forms}`);
  }
  if (allowed.includes(address.protocol)) return address;
  const data = { protocol: address.protocol, allowed: allowed.join() };
  const message = `this node does not mirror over ${data.protocol}; its --mirror-protocols are "${data.allowed}"`;
  throw new DhtError('protocol-not-allowed', message, data);
}

function tryParse(text: string): Address | undefined {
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
