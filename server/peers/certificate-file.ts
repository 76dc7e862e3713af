// The file that `ca issue` writes and `--peer-cert` names.
import { generateKeyPairSync, type KeyObject } from 'node:crypto';
import {
  checkStillValid,
  isoTime,
  readCertificate,
  Revocations,
  signCertificate,
  type CertificateFields,
  type CertificateInfo,
} from '../../shared/identity/certificate.ts';
import { rawPublicKey } from '../../shared/identity/proof.ts';
import { unixTime } from '../backend/records.ts';
import { findBlock, keyBlock, pemBlock, readPemFile, requireBlock, requireKey } from './pem.ts';

export interface CertificateFile {
  info: CertificateInfo;
  certificate: Uint8Array;
  key: KeyObject;
  /** What the authority had revoked when it issued the certificate, so that a new node knows that from its start. */
  revocations: Uint8Array;
}

/** Makes a key, and a certificate for it. */
export function newCertificate(
  authorityKey: KeyObject,
  fields: Pick<CertificateFields, 'rootRegion' | 'region' | 'expires'>,
  revocations: Uint8Array = new Uint8Array(),
): CertificateFile {
  const { privateKey: key } = generateKeyPairSync('ed25519');
  const certificate = signCertificate(authorityKey, {
    ...fields,
    key: rawPublicKey(key),
    issued: unixTime(),
  });
  return { info: readCertificate(certificate), certificate, key, revocations };
}

export function formatCertificateFile({ info, certificate, key, revocations }: CertificateFile): string {
  return [
    `The certificate ${info.id} of the region ${info.region}, valid until ${isoTime(info.expires)}. Keep it secret.\n`,
    pemBlock('GIT DHT CERTIFICATE', certificate),
    keyBlock(key),
    revocations.length > 0 ? pemBlock('GIT DHT REVOCATIONS', revocations) : '',
  ].join('');
}

export function parseCertificateFile(text: string): CertificateFile {
  const certificate = requireBlock(text, 'GIT DHT CERTIFICATE');
  const info = readCertificate(certificate);
  const key = requireKey(text);
  if (!rawPublicKey(key).equals(info.key)) throw new Error('its private key belongs to another certificate');
  return { info, certificate, key, revocations: findBlock(text, 'GIT DHT REVOCATIONS') ?? new Uint8Array() };
}

/** Fails unless the file holds a certificate that has not expired. */
export function readCertificateFile(path: string): Promise<CertificateFile> {
  return readPemFile(path, 'make a new file with "git-dht-node ca issue"', (text) => {
    const file = parseCertificateFile(text);
    checkStillValid(file.info, new Revocations(file.info.authority), unixTime());
    return file;
  });
}
