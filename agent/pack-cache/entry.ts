import { createHash } from 'node:crypto';
import { existsSync, rmSync, statSync } from 'node:fs';
import { open } from 'node:fs/promises';
import { basename, join } from 'node:path';
import { toHex, type HashAlgorithm } from '../../shared/git/object.ts';
import { readJson, writeJson } from '../state/json-file.ts';
import { hashOf, isPackMetadata, type PackMetadata } from './listing.ts';

const READ_BYTES = 1024 * 1024;

interface EntryState {
  pinned: boolean;
  lastUsed: number;
  /** The fsck checks with which git indexed the pack. Present exactly when the pack and its index are complete. */
  checks?: string[];
  /** A clone found that the branches and tags no longer reach all of the pack. */
  outdated?: boolean;
}

type EntryFile = { facts: PackMetadata; state: EntryState };

const sizeOf = (path: string): number => statSync(path, { throwIfNoEntry: false })?.size ?? 0;

/** One folder of the pack cache. Beside `entry.json` it has `partial` during a download, and then `pack` and `idx`. */
export class CacheEntry {
  /** The entry is not evicted while it has users. */
  users = 0;
  downloading = false;

  /** Returns undefined if the folder is not a valid entry. */
  static load(folder: string): CacheEntry | undefined {
    const { facts: metadata, state } = readJson<EntryFile>(join(folder, 'entry.json')) ?? {};
    if (!isPackMetadata(metadata) || metadata.id !== basename(folder)) return undefined;
    if (!state || !Number.isFinite(state.lastUsed) || !Array.isArray(state.checks ?? [])) return undefined;
    const entry = new CacheEntry(folder, metadata, state);
    // A crash may have come between the steps that complete it.
    for (const kind of entry.complete ? (['partial'] as const) : (['pack', 'idx'] as const))
      rmSync(entry.path(kind), { force: true });
    return entry;
  }

  constructor(
    readonly folder: string,
    readonly metadata: PackMetadata,
    public state: EntryState,
  ) {}

  get complete(): boolean {
    return this.state.checks !== undefined && existsSync(this.path('pack')) && existsSync(this.path('idx'));
  }

  /** How much of the pack file has been downloaded. */
  get localBytes(): number {
    return this.complete ? this.metadata.bytes : Math.min(this.metadata.bytes, sizeOf(this.path('partial')));
  }

  get diskBytes(): number {
    return sizeOf(this.path('partial')) + sizeOf(this.path('pack')) + sizeOf(this.path('idx'));
  }

  path(kind: 'partial' | 'pack' | 'idx'): string {
    return join(this.folder, kind);
  }

  update(change: Partial<EntryState>): void {
    const state = { ...this.state, ...change };
    writeJson(join(this.folder, 'entry.json'), { facts: this.metadata, state });
    this.state = state;
  }

  /** Whether the pack and its index are, byte for byte, what git once wrote for this pack. */
  async checksumsMatch(signal: AbortSignal): Promise<boolean> {
    const { checksum } = this.metadata;
    const paths = [this.path('pack'), this.path('idx')];
    const [pack, index] = await Promise.all(
      paths.map((path) => readTrailer(path, hashOf({ checksum }), signal)),
    );
    // An index ends with its pack's checksum, then its own.
    return Boolean(pack?.endsWith(checksum) && index?.startsWith(checksum));
  }

  /** Deletes the entry's pack files, and keeps its pin. */
  clear(): void {
    this.update({ checks: undefined });
    for (const kind of ['partial', 'pack', 'idx'] as const) rmSync(this.path(kind), { force: true });
  }
}

/** Returns a file's last two hashes in hex, or undefined if the last is not the checksum of all that precedes it. */
async function readTrailer(
  path: string,
  { name, length }: HashAlgorithm,
  signal: AbortSignal,
): Promise<string | undefined> {
  const file = await open(path);
  try {
    const end = (await file.stat()).size - length;
    if (end < length) return undefined;
    const hash = createHash(name);
    const buffer = Buffer.allocUnsafe(READ_BYTES);
    for (let at = 0; at < end;) {
      signal.throwIfAborted();
      const { bytesRead } = await file.read(buffer, 0, Math.min(READ_BYTES, end - at), at);
      if (bytesRead === 0) return undefined;
      hash.update(buffer.subarray(0, bytesRead));
      at += bytesRead;
    }
    await file.read(buffer, 0, 2 * length, end - length);
    const last = toHex(buffer.subarray(0, 2 * length));
    return last.endsWith(hash.digest('hex')) ? last : undefined;
  } finally {
    await file.close();
  }
}
