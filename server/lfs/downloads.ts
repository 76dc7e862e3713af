import { EventEmitter, once } from 'node:events';
import { abortable } from '../../shared/async/signals.ts';
import { ByteReader, type Pieces } from '../../shared/bytes.ts';
import type { Repository } from '../repository/repository.ts';
import type { LfsContent, Pointer } from './records.ts';
import type { LfsReader, LfsStore, Range } from './store.ts';

/** One object on its way from a host into the store. Its readers follow the parts as they are stored. */
export class Download implements LfsReader {
  readonly size: number;
  readonly done: Promise<LfsContent>;
  private readonly events = new EventEmitter().setMaxListeners(0);
  private upload = '';
  /** How many parts can be read. */
  private parts = 0;
  private failure: { error: unknown } | undefined;

  constructor(
    private readonly store: LfsStore,
    private readonly object: Omit<LfsContent, 'upload'>,
    run: (onParts: (upload: string, parts: number) => void) => Promise<LfsContent>,
  ) {
    this.size = object.size;
    const advance = (upload: string, parts: number): void => {
      this.upload = upload;
      this.parts = Math.max(this.parts, parts);
      this.events.emit('change');
    };
    this.done = run(advance);
    this.done.then(
      ({ upload }) => advance(upload, Infinity),
      (error: unknown) => {
        this.failure = { error };
        this.events.emit('change');
      },
    );
  }

  async *read(range: Range, signal: AbortSignal): AsyncGenerator<Buffer> {
    const partsBefore = async (number: number): Promise<number> => {
      while (!this.failure && this.parts <= number) await once(this.events, 'change', { signal });
      if (this.failure) throw this.failure.error;
      return this.parts;
    };
    await partsBefore(0);
    try {
      yield* this.store.read({ ...this.object, upload: this.upload }, range, signal, partsBefore);
    } catch (error) {
      // A download that fails deletes its parts, and then its own error is the cause.
      await abortable(this.done, signal);
      throw error;
    }
  }
}

/** Downloads the LFS objects of mirrors and cached copies. A download goes on without its readers, until `stopping` aborts. */
export class LfsDownloads {
  private readonly running = new Map<string, Download>();

  constructor(
    private readonly store: LfsStore,
    private readonly stopping: AbortSignal,
  ) {}

  /** Starts to store what `open` yields, unless the object is on its way already. `isNew` tells which. */
  start(
    repository: Repository,
    { oid, size }: Pointer,
    open: () => Promise<Pieces>,
  ): { download: Download; isNew: boolean } {
    const object = { repositoryId: repository.knownId!, oid, size };
    const key = JSON.stringify(object);
    const known = this.running.get(key);
    if (known) return { download: known, isNew: false };
    const download = new Download(this.store, object, async (onParts) => {
      try {
        const seen = await repository.snapshot();
        return await repository.whilePinned(seen, async () => {
          // Another download may have ended since the caller looked.
          const stored = await this.store.find(repository, oid);
          if (stored && !stored.damaged && stored.size === size) return stored;
          const upload = { repository, seen, oid, size, signal: this.stopping, onParts };
          const input = new ByteReader(await open());
          return this.store.put({ ...upload, input: input.rest() }).finally(() => input.close());
        });
      } finally {
        this.running.delete(key);
      }
    });
    this.running.set(key, download);
    return { download, isNew: true };
  }
}
