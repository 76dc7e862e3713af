import { multiaddr } from '@multiformats/multiaddr';
import { printable } from '../bytes.ts';
import { DhtError } from '../errors.ts';

const HOST_PROTOCOLS = ['ip4', 'ip6', 'dns', 'dns4', 'dns6'];
const SCHEMES = new Map([
  ['http', 'http'],
  ['tls/http', 'https'],
  ['https', 'https'],
]);

/** The multiaddr of a URL's origin, such as `/dns/git.example.com/tcp/443/tls/http`. */
export function toMultiaddr({ protocol, hostname, port }: URL): string {
  const secure = protocol === 'https:';
  const host = hostname.startsWith('[')
    ? `ip6/${hostname.slice(1, -1)}`
    : `${/^[\d.]+$/.test(hostname) ? 'ip4' : 'dns'}/${hostname}`;
  return multiaddr(`/${host}/tcp/${port || (secure ? 443 : 80)}/${secure ? 'tls/' : ''}http`).toString();
}

export function toOrigin(address: string): URL {
  try {
    const [host, port, ...rest] = multiaddr(address).getComponents();
    const scheme = SCHEMES.get(rest.map(({ name }) => name).join('/'));
    const name = host.value ?? '';
    if (scheme && HOST_PROTOCOLS.includes(host.name) && port.name === 'tcp' && /^[\w.:-]+$/.test(name))
      return new URL(`${scheme}://${host.name === 'ip6' ? `[${name}]` : name}:${port.value}`);
  } catch {
    // A malformed address gets the same error as one of another kind.
  }
  const given = printable(address.slice(0, 200));
  throw new DhtError('invalid-argument', `"${given}" is not the address of an HTTP server`);
}
