// A federation's authority, which is a folder. Each certificate and each revocation is a file of its own, so commands
// that run at the same time lose nothing.
import { generateKeyPairSync, randomUUID, type KeyObject } from 'node:crypto';
import { existsSync } from 'node:fs';
import { link, mkdir, readdir, rm } from 'node:fs/promises';
import { join } from 'node:path';
import { writeAtomically } from '../../platform/atomic-file.ts';
import { printable } from '../../shared/bytes.ts';
import { DhtError, hasCode, ignoring } from '../../shared/errors.ts';
import {
  fingerprint,
  readCertificate,
  Revocations,
  signCertificate,
  signRevocation,
  type CertificateInfo,
} from '../../shared/identity/certificate.ts';
import { rawPublicKey } from '../../shared/identity/proof.ts';
import { unixTime } from '../backend/records.ts';
import { formatCertificateFile, newCertificate } from './certificate-file.ts';
import { keyBlock, pemBlock, readPemFile, requireBlock, requireKey } from './pem.ts';

const KEY_FILE = 'authority.pem';
const ISSUED = 'issued';
const REVOKED = 'revoked';
const RESTORE_ADVICE = "restore the authority's folder from a backup";

export class Authority {
  private constructor(
    private readonly folder: string,
    private readonly key: KeyObject,
    readonly rootRegion: string,
  ) {}

  static async create(folder: string, rootRegion: string): Promise<Authority> {
    const { privateKey: key } = generateKeyPairSync('ed25519');
    // The root region's name is kept in a certificate of the authority's own key, which is never valid for a node.
    const fields = { rootRegion, region: rootRegion, key: rawPublicKey(key), issued: unixTime(), expires: 0 };
    const text = pemBlock('GIT DHT AUTHORITY', signCertificate(key, fields)) + keyBlock(key);
    const temporary = join(folder, `${randomUUID()}.tmp`);
    await makeFolder(folder);
    await write(temporary, text);
    try {
      // Unlike a rename, a link never replaces a file.
      await link(temporary, join(folder, KEY_FILE));
    } catch (cause) {
      if (!hasCode(cause, 'EEXIST')) throw cannotWrite(folder, cause);
      const advice = 'issue certificates with "ca issue", or choose another folder';
      throw new DhtError('destination-in-use', printable(`${folder} holds an authority already`), { advice });
    } finally {
      await rm(temporary);
    }
    return new Authority(folder, key, rootRegion);
  }

  static open(folder: string): Promise<Authority> {
    return readPemFile(join(folder, KEY_FILE), 'give --ca the folder that "ca create" made', (text) => {
      const { authority, rootRegion } = readCertificate(requireBlock(text, 'GIT DHT AUTHORITY'));
      const key = requireKey(text);
      if (!rawPublicKey(key).equals(authority)) throw new Error('its private key is of another authority');
      return new Authority(folder, key, rootRegion);
    });
  }

  get publicKey(): Uint8Array {
    return rawPublicKey(this.key);
  }

  /** Writes a new key and its certificate to `path`. It replaces only an earlier certificate of the same region. */
  async issue(region: string, expires: number, path: string): Promise<CertificateInfo> {
    if (existsSync(path)) await this.checkReplaceable(path, region);
    const { bytes } = await this.revocations();
    const file = newCertificate(this.key, { rootRegion: this.rootRegion, region, expires }, bytes);
    // The record comes first, as a certificate without one could not be revoked.
    const record = await this.record(ISSUED, file.info.id, pemBlock('GIT DHT CERTIFICATE', file.certificate));
    await write(path, formatCertificateFile(file)).catch(async (error: unknown) => {
      await rm(record);
      throw error;
    });
    return file.info;
  }

  /** The certificates that it has issued, oldest first. */
  async certificates(): Promise<CertificateInfo[]> {
    const all = await this.readAll(ISSUED, certificateIn);
    return all.sort((one, other) => one.issued - other.issued);
  }

  async revocations(): Promise<Revocations> {
    const revocations = new Revocations(this.publicKey);
    await this.readAll(REVOKED, (text) => {
      // At the time 0 no entry is obsolete, so a file without one is damaged.
      if (revocations.merge(requireBlock(text, 'GIT DHT REVOCATIONS'), 0).length === 0)
        throw new Error('its revocation is damaged');
    });
    return revocations;
  }

  async revoke(id: string): Promise<CertificateInfo> {
    const info = (await this.certificates()).find((one) => one.id === id);
    if (!info) {
      const message = printable(`this authority has issued no certificate "${id}"`);
      throw new DhtError('certificate-not-found', message, { advice: '"ca list" shows the ids' });
    }
    await this.record(REVOKED, id, pemBlock('GIT DHT REVOCATIONS', signRevocation(this.key, info)));
    return info;
  }

  /** Writes all revocations to one file, which holds no secret, and returns its path. */
  async exportRevocations(): Promise<string> {
    const path = join(this.folder, 'revocations.pem');
    await write(path, pemBlock('GIT DHT REVOCATIONS', (await this.revocations()).bytes), 0o644);
    return path;
  }

  private async checkReplaceable(path: string, region: string): Promise<void> {
    await readPemFile(path, 'give --out a new file, or delete this one first', (text) => {
      if (text === '') return;
      const old = certificateIn(text);
      if (fingerprint(old.authority) !== fingerprint(this.publicKey))
        throw new Error('it holds a certificate of another authority');
      if (old.region !== region) throw new Error(`it holds a certificate of the region ${old.region}`);
    });
  }

  private async record(subfolder: string, id: string, text: string): Promise<string> {
    const path = join(this.folder, subfolder, `${id}.pem`);
    await makeFolder(join(this.folder, subfolder));
    await write(path, text);
    return path;
  }

  private async readAll<T>(subfolder: string, parse: (text: string) => T): Promise<T[]> {
    const folder = join(this.folder, subfolder);
    const results = [];
    const names = await readdir(folder).catch(ignoring('ENOENT'));
    for (const name of names ?? [])
      if (/^[0-9a-f]{16}\.pem$/.test(name))
        results.push(await readPemFile(join(folder, name), RESTORE_ADVICE, parse));
    return results;
  }
}

function certificateIn(text: string): CertificateInfo {
  return readCertificate(requireBlock(text, 'GIT DHT CERTIFICATE'));
}

async function makeFolder(path: string): Promise<void> {
  await mkdir(path, { recursive: true, mode: 0o700 }).catch((cause: unknown) => {
    throw cannotWrite(path, cause);
  });
}

async function write(path: string, text: string, mode = 0o600): Promise<void> {
  const temporary = `${path}.${randomUUID()}.tmp`;
  await writeAtomically(path, text, { temporary, mode, flush: true }).catch(async (cause: unknown) => {
    await rm(temporary, { force: true }).catch(() => {});
    throw cannotWrite(path, cause);
  });
}

function cannotWrite(path: string, cause: unknown): DhtError {
  // The system's message goes on to name the temporary file.
  const [problem] = DhtError.from(cause).message.split(', ');
  const advice = 'choose a place that exists and that you can write to';
  return new DhtError('invalid-setting', printable(`cannot write ${path} (${problem})`), { advice, cause });
}
