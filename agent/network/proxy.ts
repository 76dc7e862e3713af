// Chooses a proxy by the rules of Git and curl, which are not those of Node's libraries.
import { BlockList, isIP } from 'node:net';
import { NetworkError } from './network-error.ts';

export interface Proxy {
  /** It may hold credentials. */
  url: URL;
  port: number;
  authorization?: string;
}

const DEFAULT_PORT = 1080;

/** A URL's host as sockets take it, without the brackets of IPv6. */
export function hostOf({ hostname }: URL): string {
  return hostname.replace(/^\[|\]$/g, '');
}

/** `HTTP_PROXY` is not among them, since a web server lets its clients set that. */
export function proxyVariable({ protocol }: URL, env: NodeJS.ProcessEnv): string | undefined {
  const own = protocol === 'https:' ? (env.https_proxy ?? env.HTTPS_PROXY) : env.http_proxy;
  return own ?? env.all_proxy ?? env.ALL_PROXY;
}

/** No error repeats `text`, which may hold a password. */
export function parseProxy(text: string): Proxy {
  const full = text.includes('://') ? text : `http://${text}`;
  if (!URL.canParse(full))
    throw new NetworkError(
      'invalid-network-setting',
      'the proxy is not a URL; check http.proxy and the proxy variables',
    );
  const url = new URL(full);
  // A parsed URL has lost a port that is its scheme's default.
  const stated = /^[^/]*\/\/[^/]*:(\d+)(\/|$)/.exec(full)?.[1];
  return { url, port: Number(stated ?? (url.protocol === 'https:' ? 443 : DEFAULT_PORT)) };
}

/** Whether the list `noProxy` has the host of `url`, a domain of it, or a range with its address. */
export function bypasses(noProxy: string, url: URL): boolean {
  if (noProxy === '*') return true;
  const host = hostOf(url).replace(/\.$/, '');
  const family = isIP(host);
  return (noProxy.toLowerCase().match(/[^\s,]+/g) ?? []).some((entry) => {
    if (!family) return `.${host}`.endsWith(`.${entry.replace(/^\.|\.$/g, '')}`);
    const width = family === 4 ? 32 : 128;
    const [, address = '', bits = width] = /^([^/]+)(?:\/(\d+))?$/.exec(entry) ?? [];
    if (isIP(address) !== family || Number(bits) > width) return false;
    const type = family === 4 ? 'ipv4' : 'ipv6';
    const range = new BlockList();
    range.addSubnet(address, Number(bits), type);
    return range.check(host, type);
  });
}
