// Encrypts with the keys of `--keys`: the chunk store's files, and the secrets in the metadata store.
import { createCipheriv, createDecipheriv, createHash, hkdfSync, randomBytes } from 'node:crypto';
import { DhtError } from '../../shared/errors.ts';

const CIPHER = 'aes-256-gcm';
/** The last byte is the format's version. */
const MAGIC = Buffer.from('GDHE\x01', 'latin1');
const ID_END = MAGIC.length + 4;
export const ENCRYPTION_HEADER_BYTES = ID_END + 32;
const TAG_BYTES = 16;
/** Each file is encrypted with a derived key of its own, so the nonce can be fixed however many files there are. */
const NONCE = Buffer.alloc(12);

type Kind = 'stored file' | 'record';

export function isEncrypted(file: Buffer): boolean {
  return file.subarray(0, MAGIC.length).equals(MAGIC);
}

/** Reads a file of 256-bit keys in hex, one on each line. `#` starts a comment. */
export function parseKeys(text: string): Buffer[] {
  const advice = 'each key is 64 hex digits on a line of its own, as from "openssl rand -hex 32"';
  const keys = text.split(/\r\n?|\n/).flatMap((line, at) => {
    const key = line.replace(/#.*/, '').trim();
    if (key && !/^[0-9a-f]{64}$/i.test(key))
      throw new DhtError('invalid-key-file', `line ${at + 1} of the key file is no key; ${advice}`, {
        line: at + 1,
      });
    return key ? [Buffer.from(key, 'hex')] : [];
  });
  if (keys.length === 0) throw new DhtError('invalid-key-file', `the key file has no key; ${advice}`);
  return keys;
}

/** How many bytes encryption adds. */
export const ENCRYPTION_OVERHEAD = ENCRYPTION_HEADER_BYTES + TAG_BYTES;

/**
 * Encrypts with AES-256-GCM. The result holds the magic, the key's id, a random salt, the ciphertext and the tag,
 * which also covers the `name` under which it is stored. The first key encrypts, and any of them decrypts.
 */
export class Keyring {
  private readonly keys: { id: Buffer; secret: Buffer }[];

  constructor(secrets: Buffer[]) {
    this.keys = secrets.map((secret) => ({
      id: createHash('sha256').update(secret).digest().subarray(0, 4),
      secret,
    }));
  }

  encrypt(name: string, bytes: Uint8Array): Buffer {
    const [{ id, secret }] = this.keys;
    const header = Buffer.concat([MAGIC, id, randomBytes(ENCRYPTION_HEADER_BYTES - ID_END)]);
    const cipher = createCipheriv(CIPHER, deriveKey(secret, header), NONCE).setAAD(Buffer.from(name));
    return Buffer.concat([header, cipher.update(bytes), cipher.final(), cipher.getAuthTag()]);
  }

  /** `kind` says in an error what `name` is the name of. */
  decrypt(name: string, encrypted: Buffer, kind: Kind): Buffer {
    const ownKey = this.ownKey(name, encrypted, kind);
    try {
      const decipher = createDecipheriv(CIPHER, ownKey, NONCE, { authTagLength: TAG_BYTES });
      decipher.setAAD(Buffer.from(name)).setAuthTag(encrypted.subarray(-TAG_BYTES));
      const bytes = decipher.update(encrypted.subarray(ENCRYPTION_HEADER_BYTES, -TAG_BYTES));
      decipher.final();
      return bytes;
    } catch (cause) {
      const message = `the ${kind} ${name} is damaged; restore it from a backup`;
      throw new DhtError('damaged-stored-data', message, { cause, key: name });
    }
  }

  /** The derived key of what was encrypted, of which only the header is needed. */
  ownKey(name: string, encrypted: Buffer, kind: Kind): Buffer {
    const fail = (problem: string): DhtError =>
      new DhtError('key-missing', `the ${kind} ${name} ${problem}`, { key: name });
    if (!isEncrypted(encrypted))
      throw fail('is not encrypted; leave out the keys, or encrypt the store with "copy"');
    const id = encrypted.subarray(MAGIC.length, ID_END);
    const secret = this.keys.find((each) => each.id.equals(id))?.secret;
    if (!secret) throw fail(`needs the key with id ${id.toString('hex')}; add it to the key file`);
    return deriveKey(secret, encrypted.subarray(0, ENCRYPTION_HEADER_BYTES));
  }
}

/**
 * Decrypts a part of a file that starts at `offset`, a multiple of 16, without authenticating it. GCM encrypts in
 * counter mode, and the counter of its first block is the nonce followed by 2.
 */
export function decryptRange(ownKey: Uint8Array, offset: number, encrypted: Buffer): Buffer {
  const counter = Buffer.concat([NONCE], 16);
  counter.writeUInt32BE(2 + offset / 16, NONCE.length);
  return createDecipheriv('aes-256-ctr', ownKey, counter).update(encrypted);
}

/** The label is part of the stored format. */
function deriveKey(secret: Buffer, header: Buffer): Buffer {
  return Buffer.from(hkdfSync('sha256', secret, header, 'git-dht blob', 32));
}
