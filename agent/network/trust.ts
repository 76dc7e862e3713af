// The authorities that Git would trust, and the certificate that it would show. Node by itself knows neither.
import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import tls from 'node:tls';
import { LRUCache } from 'lru-cache';
import { DhtError } from '../../shared/errors.ts';
import { stamp } from '../git/config.ts';
import { NetworkError } from './network-error.ts';

export interface TlsFiles {
  /** In place of the system's. */
  authorities?: string;
  authorityFolder?: string;
  certificate?: string;
  /** If absent, it is in the certificate's file. */
  key?: string;
}

/** Of Debian, Fedora, SUSE, and Alpine, macOS and the BSDs. */
const SYSTEM_BUNDLES = [
  '/etc/ssl/certs/ca-certificates.crt',
  '/etc/pki/tls/certs/ca-bundle.crt',
  '/etc/ssl/ca-bundle.pem',
  '/etc/ssl/cert.pem',
];
const CERTIFICATE = /-----BEGIN ((?:TRUSTED )?CERTIFICATE)-----[^-]+-----END \1-----/g;

/** Parsing a system's authorities takes tens of milliseconds. */
const contexts = new LRUCache<string, tls.SecureContext>({ max: 8 });

export function secureContext(files: TlsFiles): tls.SecureContext {
  const { authorities, authorityFolder, certificate, key = certificate } = files;
  const { SSL_CERT_FILE, NODE_EXTRA_CA_CERTS } = process.env;
  const system = SYSTEM_BUNDLES.find((path) => existsSync(path));
  // Debian's Git also looks in the system's folder, until it is given another.
  const kept = !authorityFolder && existsSync('/etc/debian_version') ? [system] : [];
  const bundles = authorities ? kept : [system, SSL_CERT_FILE, NODE_EXTRA_CA_CERTS];
  const paths = [authorities, authorityFolder, certificate, key, ...bundles];
  const name = JSON.stringify(paths.map((path) => path && [path, stamp(path)]));
  const known = contexts.get(name);
  if (known) return known;

  const pems = [
    ...(authorities ? named(authorities, 'http.sslCAInfo', certificatesOf) : builtIn()),
    ...(authorityFolder ? named(authorityFolder, 'http.sslCAPath', certificatesBelow) : []),
    ...bundles.flatMap(certificatesIfAny),
  ];
  const options = {
    ca: [...new Map(pems.map((pem) => [pem.replace(/\s/g, ''), pem])).values()],
    // As for curl, an intermediate authority is enough.
    allowPartialTrustChain: true,
  };
  const context = certificate
    ? named(certificate, 'http.sslCert and http.sslKey, which must be PEM without a passphrase', () =>
        tls.createSecureContext({ ...options, cert: readFileSync(certificate), key: readFileSync(key!) }),
      )
    : tls.createSecureContext(options);
  contexts.set(name, context);
  return context;
}

/** Node's own, and from Node 22.15 those of the keychain of macOS or the store of Windows. */
function builtIn(): string[] {
  const { getCACertificates } = tls as { getCACertificates?: (type: string) => string[] };
  return [...tls.rootCertificates, ...(getCACertificates?.('system') ?? [])];
}

function named<T>(path: string, setting: string, read: (path: string) => T): T {
  try {
    return read(path);
  } catch (error) {
    throw new NetworkError(
      'invalid-network-setting',
      `cannot use ${path} (${DhtError.from(error).message}); check ${setting}`,
    );
  }
}

function certificatesOf(path: string): string[] {
  const found = readFileSync(path, 'latin1').match(CERTIFICATE);
  if (!found) throw new Error('it has no PEM certificate');
  return found;
}

function certificatesBelow(folder: string): string[] {
  return readdirSync(folder).flatMap((name) => certificatesIfAny(join(folder, name)));
}

function certificatesIfAny(path: string | undefined): string[] {
  try {
    return path ? certificatesOf(path) : [];
  } catch {
    return [];
  }
}
