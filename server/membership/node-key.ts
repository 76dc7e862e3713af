import { createPrivateKey, generateKeyPairSync, randomUUID, type KeyObject } from 'node:crypto';
import { mkdir, readFile } from 'node:fs/promises';
import { hostname } from 'node:os';
import { join } from 'node:path';
import { writeAtomically } from '../../platform/atomic-file.ts';
import { printable } from '../../shared/bytes.ts';
import { DhtError, hasCode } from '../../shared/errors.ts';

/**
 * The private key of the node on this host and port, which is made on first use. Nodes that share a data
 * folder, or were cloned from one disk image, thus have keys of their own.
 */
export async function loadNodeKey(folder: string, port: number): Promise<KeyObject> {
  const path = join(folder, `${hostname().replace(/[^\w.-]/g, '_')}-${port}.pem`);
  try {
    const key = createPrivateKey(await readFile(path));
    if (key.asymmetricKeyType === 'ed25519') return key;
    throw new Error('it is not an Ed25519 key');
  } catch (cause) {
    if (hasCode(cause, 'ENOENT')) return createKey(folder, path);
    const problem = printable(`cannot use the node's key ${path} (${DhtError.from(cause).message})`);
    throw new DhtError('invalid-key-file', `${problem}; delete the file, and the node makes a new one`, {
      path,
    });
  }
}

async function createKey(folder: string, path: string): Promise<KeyObject> {
  const { privateKey } = generateKeyPairSync('ed25519');
  await mkdir(folder, { recursive: true, mode: 0o700 });
  const options = { temporary: join(folder, `${randomUUID()}.tmp`), mode: 0o600, flush: true };
  await writeAtomically(path, privateKey.export({ type: 'pkcs8', format: 'pem' }), options);
  return privateKey;
}
