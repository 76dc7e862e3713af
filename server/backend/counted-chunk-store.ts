import type { ByteRange, ChunkStore, StoredFile } from './chunk-store.ts';
import type { Engine } from './engine.ts';

/** Counts the reads and writes of a store, for the metrics. */
export class CountedChunkStore implements ChunkStore {
  readonly engine: Engine;
  reads = 0;
  writes = 0;

  constructor(private readonly store: ChunkStore) {
    this.engine = store.engine;
  }

  put(key: string, bytes: Uint8Array): Promise<void> {
    this.writes++;
    return this.store.put(key, bytes);
  }

  get(key: string, range?: ByteRange): Promise<Buffer> {
    this.reads++;
    return this.store.get(key, range);
  }

  delete(key: string): Promise<void> {
    return this.store.delete(key);
  }

  list(prefix: string): AsyncIterable<StoredFile> {
    return this.store.list(prefix);
  }

  close(): Promise<void> {
    return this.store.close();
  }
}
