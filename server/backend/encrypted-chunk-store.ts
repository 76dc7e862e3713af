import { open } from 'node:fs/promises';
import { checkRange, type ByteRange, type ChunkStore, type StoredFile } from './chunk-store.ts';
import type { Engine } from './engine.ts';
import { ENCRYPTION_HEADER_BYTES, ENCRYPTION_OVERHEAD, type Keyring } from './keyring.ts';
import type { LocalFile } from './local-file.ts';

/** Encrypts another store's files. */
export class EncryptedChunkStore implements ChunkStore {
  readonly engine: Engine;

  constructor(
    private readonly inner: ChunkStore,
    private readonly keyring: Keyring,
  ) {
    this.engine = inner.engine;
  }

  put(key: string, bytes: Uint8Array): Promise<void> {
    return this.inner.put(key, this.keyring.encrypt(key, bytes));
  }

  /** Reads the whole file even for a range, since a part cannot be authenticated. */
  async get(key: string, range?: ByteRange): Promise<Buffer> {
    if (range) checkRange(range);
    const bytes = this.keyring.decrypt(key, await this.inner.get(key), 'stored file');
    return range ? bytes.subarray(range.offset, range.offset + range.length) : bytes;
  }

  async localFile(key: string): Promise<LocalFile | undefined> {
    const file = await this.inner.localFile(key);
    return file && encryptedLocalFile(key, file, this.keyring);
  }

  delete(key: string): Promise<void> {
    return this.inner.delete(key);
  }

  async *list(prefix: string): AsyncGenerator<StoredFile> {
    for await (const file of this.inner.list(prefix))
      yield { ...file, size: file.size - ENCRYPTION_OVERHEAD };
  }

  eraseDeleted(prefix: string): Promise<string | undefined> {
    return this.inner.eraseDeleted(prefix);
  }

  close(): Promise<void> {
    return this.inner.close();
  }
}

/** Adds to an encrypted file the key with which its parts are read. */
export async function encryptedLocalFile(
  key: string,
  { path }: LocalFile,
  keyring: Keyring,
): Promise<LocalFile> {
  const file = await open(path);
  const header = Buffer.alloc(ENCRYPTION_HEADER_BYTES);
  await file.read(header, 0, header.length, 0).finally(() => file.close());
  // The key is copied out of Node's shared pool, all of which would be cloned with it.
  return { path, key: new Uint8Array(keyring.ownKey(key, header, 'stored file')) };
}
