// Loads the certificate authorities that Git would trust, and its client certificate. Node by itself knows neither.
import { LRUCache } from 'lru-cache';
import { existsSync, readdirSync, readFileSync, statSync } from 'node:fs';
import { join } from 'node:path';
import tls from 'node:tls';
import { DhtError } from '../../shared/errors.ts';
import { stamp } from '../git/config.ts';

interface TlsFiles {
  /** A bundle that replaces the system's authorities. */
  authorities?: string;
  authorityFolder?: string;
  certificate?: string;
  /** Without it, the key is read from the certificate's file. */
  key?: string;
}

/** Where the system's authorities are on Debian, on Fedora, on SUSE, and on Alpine, macOS and the BSDs. */
const SYSTEM_BUNDLES = [
  '/etc/ssl/certs/ca-certificates.crt',
  '/etc/pki/tls/certs/ca-bundle.crt',
  '/etc/ssl/ca-bundle.pem',
  '/etc/ssl/cert.pem',
];
const CERTIFICATE = /-----BEGIN ((?:TRUSTED )?CERTIFICATE)-----[^-]+-----END \1-----/g;

/** Contexts are cached, because parsing a system's authorities takes tens of milliseconds. */
const contexts = new LRUCache<string, tls.SecureContext>({ max: 8 });

export function secureContext(files: TlsFiles): tls.SecureContext {
  const { authorities, authorityFolder, certificate, key = certificate } = files;
  const { SSL_CERT_FILE, NODE_EXTRA_CA_CERTS } = process.env;
  const system = SYSTEM_BUNDLES.find((path) => existsSync(path));
  // Debian's Git also looks in the system's folder, until it is given another.
  const kept = !authorityFolder && existsSync('/etc/debian_version') ? [system] : [];
  const bundles = authorities ? kept : [system, SSL_CERT_FILE, NODE_EXTRA_CA_CERTS];
  const paths = [authorities, authorityFolder, certificate, key, ...bundles];
  const cacheKey = JSON.stringify(paths.map((path) => path && [path, stamp(path)]));
  const cached = contexts.get(cacheKey);
  if (cached) return cached;

  const pems = [
    ...(authorities ? readSetting(authorities, 'http.sslCAInfo', certificatesOf) : defaultAuthorities()),
    ...(authorityFolder ? readSetting(authorityFolder, 'http.sslCAPath', certificatesBelow) : []),
    ...bundles.flatMap(certificatesIfAny),
  ];
  const options = {
    ca: [...new Map(pems.map((pem) => [pem.replace(/\s/g, ''), pem])).values()],
    // As in curl, it is enough to trust an intermediate authority.
    allowPartialTrustChain: true,
  };
  const context = certificate
    ? readSetting(certificate, 'http.sslCert and http.sslKey, which must be PEM without a passphrase', () =>
        tls.createSecureContext({ ...options, cert: readFileSync(certificate), key: readFileSync(key!) }),
      )
    : tls.createSecureContext(options);
  contexts.set(cacheKey, context);
  return context;
}

/** Node's own authorities, and from Node 22.15 those of the keychain of macOS or the store of Windows. */
function defaultAuthorities(): string[] {
  const { getCACertificates } = tls as { getCACertificates?: (type: string) => string[] };
  return [...tls.rootCertificates, ...(getCACertificates?.('system') ?? [])];
}

function readSetting<T>(path: string, setting: string, read: (path: string) => T): T {
  try {
    return read(path);
  } catch (error) {
    const cause = `cannot use ${path} (${DhtError.from(error).message})`;
    throw new DhtError('invalid-network-setting', cause, { path, advice: `check ${setting}` });
  }
}

function certificatesOf(path: string): string[] {
  const found = readFileSync(path, 'latin1').match(CERTIFICATE);
  if (!found) throw new Error('it has no PEM certificate');
  return found;
}

/** conda's git names a file here, which git ignores. */
function certificatesBelow(folder: string): string[] {
  if (statSync(folder).isFile()) return [];
  return readdirSync(folder).flatMap((name) => certificatesIfAny(join(folder, name)));
}

function certificatesIfAny(path: string | undefined): string[] {
  try {
    return path ? certificatesOf(path) : [];
  } catch {
    return [];
  }
}
