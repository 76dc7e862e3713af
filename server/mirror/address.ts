import { isAbsolute } from 'node:path';
import { fileURLToPath } from 'node:url';
import { DhtError } from '../../shared/errors.ts';

export const PROTOCOLS = ['https', 'http', 'ssh', 'file'] as const;
export type Protocol = (typeof PROTOCOLS)[number];

const MAX_LENGTH = 2000;
/** Neither part can start with a dash, which ssh would take for an option. */
const SSH_HOST = /^(\w[\w.+-]*@)?(\w[\w.-]*|\[[\da-f:]+\])$/i;

export type Address = { url: string } & (
  | { protocol: 'https' | 'http'; authorization: string }
  | { protocol: 'ssh'; host: string; port: string; path: string }
  | { protocol: 'file'; path: string }
);

/** Reads an upstream as git would. Its `url` has no credentials, and no error repeats the text, which may. */
export function parseUpstream(text: string, allowed: readonly Protocol[]): Address {
  const address = text.length > MAX_LENGTH || /\p{Cc}/u.test(text) ? undefined : tryParse(text);
  if (!address) {
    const forms = 'https://HOST/PATH, ssh://USER@HOST/PATH or USER@HOST:PATH';
    throw new DhtError('invalid-upstream', `the upstream is not a URL such as ${forms}`);
  }
  if (allowed.includes(address.protocol)) return address;
  const refusal = `this node does not mirror over ${address.protocol}`;
  throw new DhtError('protocol-not-allowed', `${refusal}; its --mirror-protocols are "${allowed.join()}"`);
}

function tryParse(text: string): Address | undefined {
  try {
    if (isAbsolute(text)) return { protocol: 'file', url: text, path: text };
    if (!text.includes('://')) {
      const [, host = '', path] = /^([^:]*\[.*?\]|[^:/]+):([^:].*)$/.exec(text) ?? [];
      return overSsh(text, host, '', path);
    }
    const url = new URL(text);
    const { protocol, username, password, hostname, port, pathname } = url;
    if (url.search || url.hash) return undefined;
    if (protocol === 'file:') return { protocol: 'file', url: text, path: fileURLToPath(url) };
    if (protocol === 'ssh:' && !password) {
      const path = decodeURIComponent(pathname).replace(/^\/~/, '~');
      return overSsh(text, username ? `${username}@${hostname}` : hostname, port, path);
    }
    if (protocol !== 'https:' && protocol !== 'http:') return undefined;
    const credentials = Buffer.from([username, password].map(decodeURIComponent).join(':'));
    return {
      protocol: protocol === 'https:' ? 'https' : 'http',
      url: url.origin + pathname.replace(/\/$/, ''),
      authorization: username || password ? `Basic ${credentials.toString('base64')}` : '',
    };
  } catch {
    return undefined;
  }
}

function overSsh(url: string, host: string, port: string, path: string): Address | undefined {
  if (!SSH_HOST.test(host) || !path || path.startsWith('-') || /^[^/]*@/.test(path)) return undefined;
  return { protocol: 'ssh', url, host: host.replace(/[[\]]/g, ''), port, path };
}
