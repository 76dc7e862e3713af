import { existsSync, mkdirSync, rmSync, statSync } from 'node:fs';
import { basename, join } from 'node:path';
import { isObjectId } from '../../shared/git/object-id.ts';
import { readJson, writeJson } from '../state/json-file.ts';
import { hashOf, type PackFacts } from './listing.ts';

export interface EntryState {
  pinned: boolean;
  lastUsed: number;
  /** The checks with which git indexed the pack. Present exactly when the pack and its index are here. */
  checks?: string[];
  /** A clone found that the branches and tags no longer reach all of it. */
  outdated?: boolean;
}

const sizeOf = (path: string): number => statSync(path, { throwIfNoEntry: false })?.size ?? 0;

/** One folder of the pack cache: `entry.json`, and either `partial` or `pack` and `idx`. */
export class CacheEntry {
  /** While it has any, it is not evicted. */
  users = 0;
  downloading = false;

  /** Undefined if the folder is not a sound entry. */
  static load(folder: string): CacheEntry | undefined {
    const { facts, state } = (readJson(join(folder, 'entry.json')) ?? {}) as {
      facts?: PackFacts;
      state?: EntryState;
    };
    if (!facts || !state || facts.id !== basename(folder)) return undefined;
    const { url, name, checksum, tips, bytes, objects, deltas, chunks, created } = facts;
    const sound =
      [url, name, checksum].every((text) => typeof text === 'string') &&
      [bytes, objects, deltas, chunks, created, state.lastUsed].every(Number.isFinite) &&
      Array.isArray(state.checks ?? []) &&
      Array.isArray(tips) &&
      [checksum, ...tips].every((id) => typeof id === 'string' && isObjectId(id, hashOf(facts)));
    if (!sound) return undefined;
    const entry = new CacheEntry(folder, facts, state);
    // A crash may have come between the steps that complete it.
    for (const kind of entry.complete ? (['partial'] as const) : (['pack', 'idx'] as const))
      rmSync(entry.path(kind), { force: true });
    return entry;
  }

  constructor(
    readonly folder: string,
    readonly facts: PackFacts,
    public state: EntryState,
  ) {}

  get complete(): boolean {
    return this.state.checks !== undefined && existsSync(this.path('pack')) && existsSync(this.path('idx'));
  }

  /** How much of the pack file is here. */
  get localBytes(): number {
    return this.complete ? this.facts.bytes : Math.min(this.facts.bytes, sizeOf(this.path('partial')));
  }

  get diskBytes(): number {
    return sizeOf(this.path('partial')) + sizeOf(this.path('pack')) + sizeOf(this.path('idx'));
  }

  path(kind: 'partial' | 'pack' | 'idx'): string {
    return join(this.folder, kind);
  }

  update(change: Partial<EntryState>): void {
    const state = { ...this.state, ...change };
    mkdirSync(this.folder, { recursive: true, mode: 0o700 });
    writeJson(join(this.folder, 'entry.json'), { facts: this.facts, state });
    this.state = state;
  }

  /** Drops its files, and keeps its pin. */
  empty(): void {
    this.update({ checks: undefined });
    for (const kind of ['partial', 'pack', 'idx'] as const) rmSync(this.path(kind), { force: true });
  }
}
