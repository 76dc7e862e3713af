// Chooses the proxy for a URL. The agent follows the rules of Git and curl, so that it goes the way that the user's
// git goes. A node follows those of Node's libraries, which differ in their variables, defaults and `no_proxy`.
import { BlockList, isIP } from 'node:net';
import { unescape } from 'node:querystring';
import { DhtError } from '../../shared/errors.ts';

export interface Proxy {
  /** It may hold credentials, so show only its `proxyName`. */
  url: URL;
  port: number;
  authorization?: string;
  /** Tells the user where to put credentials, if the proxy asks for them. */
  advice: string;
}

const CURL_DEFAULT_PORT = 1080;

export function proxyName({ url, port }: Proxy): string {
  return `${url.protocol}//${url.hostname}:${port}`;
}

/** A URL's host as sockets take it, without the brackets of IPv6. */
export function hostOf({ hostname }: URL): string {
  return hostname.replace(/^\[|\]$/g, '');
}

export function portOf({ port, protocol }: URL): number {
  return Number(port || (protocol === 'https:' ? 443 : 80));
}

export function basicHeader(user: string, password: string): string {
  return `Basic ${Buffer.from(`${user}:${password}`).toString('base64')}`;
}

/**
 * The Authorization header for the user and password in `url`, or nothing if it has neither. As in Git, a "%" that
 * begins no escape stands for itself.
 */
export function basicAuthorization({ username, password }: URL): string {
  return username || password ? basicHeader(unescape(username), unescape(password)) : '';
}

/** The variable that Git takes its proxy from. It ignores `HTTP_PROXY`, which a web server lets its clients set. */
export function proxyVariable({ protocol }: URL, env: NodeJS.ProcessEnv): string | undefined {
  const own = protocol === 'https:' ? (env.https_proxy ?? env.HTTPS_PROXY) : env.http_proxy;
  return own ?? env.all_proxy ?? env.ALL_PROXY;
}

/** Parses a proxy's address as Git does. */
export function parseProxy(text: string): Proxy {
  const full = text.includes('://') ? text : `http://${text}`;
  const url = proxyUrl(full, 'check http.proxy and the proxy variables');
  // A parsed URL has lost a port that is its scheme's default.
  const stated = /^[^/]*\/\/[^/]*:(\d+)(\/|$)/.exec(full)?.[1];
  const port = Number(stated ?? (url.protocol === 'https:' ? 443 : CURL_DEFAULT_PORT));
  return { url, port, advice: 'put the credentials in its URL in http.proxy, then run "git dht prefetch"' };
}

/** Whether Git would skip the proxy: `noProxy` lists the host of `url`, a domain of it, or a range with its address. */
export function bypasses(noProxy: string, url: URL): boolean {
  if (noProxy === '*') return true;
  const host = hostOf(url).replace(/\.$/, '');
  const family = isIP(host);
  return entriesOf(noProxy).some((entry) => {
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

/** The proxy through which a node reaches `target`, if any. docs/mirror.md states the rules. */
export function environmentProxy(target: URL, env = process.env): Proxy | undefined {
  const first = (...names: string[]): string =>
    names.flatMap((name) => [env[name], env[name.toUpperCase()]]).find(Boolean) ?? '';
  const scheme = target.protocol.slice(0, -1);
  const text = first(`npm_config_${scheme}_proxy`, `${scheme}_proxy`, 'npm_config_proxy', 'all_proxy');
  const bypassed = entriesOf(first('npm_config_no_proxy', 'no_proxy')).some((entry) => {
    const [, host = entry, port] = /^(.+):(\d+)$/.exec(entry) ?? [];
    if (Number(port) && Number(port) !== portOf(target)) return false;
    return /^[.*]/.test(host) ? target.hostname.endsWith(host.replace(/^\*/, '')) : target.hostname === host;
  });
  if (!text || bypassed) return undefined;
  // Any scheme but HTTPS is spoken to as HTTP, which some SOCKS proxies serve on the same port.
  const full = text.includes('://') ? text.replace(/^(?!https:)\w+:/i, 'http:') : `${scheme}://${text}`;
  const url = proxyUrl(full, "check the node's proxy variables");
  const advice = "put the credentials in its URL in the node's proxy variable";
  return { url, port: portOf(url), authorization: basicAuthorization(url), advice };
}

/** The error does not repeat `text`, which may hold a password. */
function proxyUrl(text: string, advice: string): URL {
  if (URL.canParse(text)) return new URL(text);
  throw new DhtError('invalid-network-setting', 'the proxy is not a URL', { advice });
}

function entriesOf(noProxy: string): string[] {
  return noProxy.toLowerCase().match(/[^\s,]+/g) ?? [];
}
