import { createCipheriv, createDecipheriv, createHash, hkdfSync, randomBytes } from 'node:crypto';
import { DhtError } from '../../shared/errors.ts';
import { checkRange } from './chunk-key.ts';
import type { ByteRange, ChunkStore, StoredFile } from './chunk-store.ts';
import type { Engine } from './engine.ts';

/** The last byte is the format's version. */
const MAGIC = Buffer.from('GDHE\x01', 'latin1');
const ID_END = MAGIC.length + 4;
const HEADER_BYTES = ID_END + 32;
const TAG_BYTES = 16;
/** Each blob has a key of its own, so the nonce can be fixed, and no number of blobs wears a key out. */
const NONCE = Buffer.alloc(12);

export function isEncrypted(blob: Buffer): boolean {
  return blob.subarray(0, MAGIC.length).equals(MAGIC);
}

/** Reads a file of 256-bit keys in hex, one on each line. `#` starts a comment. */
export function parseKeys(text: string): Buffer[] {
  const advice = 'each key is 64 hex digits on a line of its own, as from "openssl rand -hex 32"';
  const keys = text.split(/\r\n?|\n/).flatMap((line, at) => {
    const key = line.replace(/#.*/, '').trim();
    if (key && !/^[0-9a-f]{64}$/i.test(key))
      throw new DhtError('invalid-key-file', `line ${at + 1} of the key file is no key; ${advice}`);
    return key ? [Buffer.from(key, 'hex')] : [];
  });
  if (keys.length === 0) throw new DhtError('invalid-key-file', `the key file has no key; ${advice}`);
  return keys;
}

/**
 * AES-256-GCM over another store. A blob is the magic, the key's id, a random salt, the ciphertext and the
 * tag, which also covers the blob's key in the store. The first key encrypts, and any of them decrypts.
 */
export class EncryptedChunkStore implements ChunkStore {
  readonly engine: Engine;
  private readonly keys: { id: Buffer; secret: Buffer }[];

  constructor(
    private readonly inner: ChunkStore,
    secrets: Buffer[],
  ) {
    this.engine = inner.engine;
    this.keys = secrets.map((secret) => ({
      id: createHash('sha256').update(secret).digest().subarray(0, 4),
      secret,
    }));
  }

  put(key: string, bytes: Uint8Array): Promise<void> {
    const [{ id, secret }] = this.keys;
    const header = Buffer.concat([MAGIC, id, randomBytes(HEADER_BYTES - ID_END)]);
    const cipher = createCipheriv('aes-256-gcm', blobKey(secret, header), NONCE).setAAD(Buffer.from(key));
    return this.inner.put(
      key,
      Buffer.concat([header, cipher.update(bytes), cipher.final(), cipher.getAuthTag()]),
    );
  }

  /** Even a range costs the whole blob, since only that can be authenticated. */
  async get(key: string, range?: ByteRange): Promise<Buffer> {
    if (range) checkRange(range);
    const blob = await this.inner.get(key);
    if (!isEncrypted(blob))
      throw new DhtError(
        'key-missing',
        `the blob ${key} is not encrypted; leave out the keys, or encrypt the store with "copy"`,
      );
    const id = blob.subarray(MAGIC.length, ID_END);
    const secret = this.keys.find((each) => each.id.equals(id))?.secret;
    if (!secret)
      throw new DhtError(
        'key-missing',
        `the blob ${key} needs the key with id ${id.toString('hex')}; add it to the key file`,
      );
    try {
      const decipher = createDecipheriv(
        'aes-256-gcm',
        blobKey(secret, blob.subarray(0, HEADER_BYTES)),
        NONCE,
        { authTagLength: TAG_BYTES },
      );
      decipher.setAAD(Buffer.from(key)).setAuthTag(blob.subarray(-TAG_BYTES));
      const bytes = decipher.update(blob.subarray(HEADER_BYTES, -TAG_BYTES));
      decipher.final();
      return range ? bytes.subarray(range.offset, range.offset + range.length) : bytes;
    } catch (cause) {
      throw new DhtError(
        'damaged-stored-data',
        `the stored blob ${key} is damaged; restore it from a backup`,
        { cause },
      );
    }
  }

  delete(key: string): Promise<void> {
    return this.inner.delete(key);
  }

  async *list(prefix: string): AsyncGenerator<StoredFile> {
    for await (const blob of this.inner.list(prefix))
      yield { ...blob, size: blob.size - HEADER_BYTES - TAG_BYTES };
  }

  close(): Promise<void> {
    return this.inner.close();
  }
}

function blobKey(secret: Buffer, header: Buffer): Buffer {
  return Buffer.from(hkdfSync('sha256', secret, header, 'git-dht blob', 32));
}
