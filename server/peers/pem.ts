// Reads and writes the text files of an authority and its nodes, which consist of PEM blocks.
import { createPrivateKey, type KeyObject } from 'node:crypto';
import { open } from 'node:fs/promises';
import { printable } from '../../shared/bytes.ts';
import { DhtError } from '../../shared/errors.ts';

const MAX_FILE_BYTES = 4 * 2 ** 20;

type Label = 'PRIVATE KEY' | `GIT DHT ${'AUTHORITY' | 'CERTIFICATE' | 'REVOCATIONS'}`;

export function pemBlock(label: Label, bytes: Uint8Array): string {
  const lines = Buffer.from(bytes)
    .toString('base64')
    .replace(/.{1,64}/g, '$&\n');
  return `-----BEGIN ${label}-----\n${lines}-----END ${label}-----\n`;
}

export function keyBlock(key: KeyObject): string {
  return pemBlock('PRIVATE KEY', key.export({ type: 'pkcs8', format: 'der' }));
}

export function findBlock(text: string, label: Label): Buffer | undefined {
  const [, body] = new RegExp(`-----BEGIN ${label}-----([^-]*)-----END ${label}-----`).exec(text) ?? [];
  return body === undefined ? undefined : Buffer.from(body, 'base64');
}

export function requireBlock(text: string, label: Label): Buffer {
  const block = findBlock(text, label);
  if (!block) throw new Error(`it has no "${label}" block`);
  return block;
}

export function requireKey(text: string): KeyObject {
  const der = requireBlock(text, 'PRIVATE KEY');
  try {
    const key = createPrivateKey({ key: der, type: 'pkcs8', format: 'der' });
    if (key.asymmetricKeyType === 'ed25519') return key;
  } catch {
    // OpenSSL's message would not help.
  }
  throw new Error('its private key is damaged');
}

/** Passes a file's text to `parse`. Any failure names the file, and ends with `advice`. */
export async function readPemFile<T>(path: string, advice: string, parse: (text: string) => T): Promise<T> {
  try {
    const file = await open(path);
    let text = '';
    for await (const piece of file.createReadStream({ encoding: 'latin1' })) {
      text += String(piece);
      if (text.length > MAX_FILE_BYTES) throw new Error('it is too large');
    }
    return parse(text);
  } catch (cause) {
    const message = printable(`cannot use ${path} (${DhtError.from(cause).message})`);
    throw new DhtError('invalid-certificate', message, { path, advice, cause });
  }
}
