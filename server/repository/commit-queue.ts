import { DhtError } from '../../shared/errors.ts';
import { Reftable } from '../../shared/reftable/reader.ts';
import type { Lock } from '../backend/locks.ts';
import { loadTable, withPending, type Storage } from '../odb/caches.ts';
import type { NamedFile } from '../odb/stored-files.ts';
import type { Workers } from '../worker/workers.ts';
import { Draft } from './draft.ts';
import type { ManifestStore } from './manifest-store.ts';
import { requireHome } from './manifest.ts';
import { Retries } from './retries.ts';
import { Snapshot } from './snapshot.ts';

/** A node that has lost this many swaps in a row takes its turn, for which the others give way. */
const LOSSES_BEFORE_TURN = 4;
/** A node gives way only this long, since the one whose turn it is may have died. */
const GIVE_WAY_MS = 2000;

/** A change may be run again on a newer draft. If it throws, it must leave the draft as it was. */
type Change<T> = (draft: Draft) => T | Promise<T>;

/** The error of work that garbage collection has overtaken. Such work has changed nothing, and may be tried again. */
export const collected = (message: string): DhtError => new DhtError('garbage-collected', message);

interface Waiting {
  seen: Snapshot;
  change: Change<unknown>;
  resolve: (committed: { result: unknown; snapshot: Snapshot }) => void;
  reject: (error: unknown) => void;
}

/**
 * Commits a repository's changes in groups: those that arrive during one swap of the manifest share the next reftable
 * and swap. If another node swaps first, the whole group is applied again to the newer manifest.
 */
export class CommitQueue {
  private waiting: Waiting[] = [];
  private busy = false;

  constructor(
    private readonly manifests: ManifestStore,
    private readonly storage: Storage,
    private readonly workers: Workers,
  ) {}

  /** Resolves once the change is durable. It is applied to `seen` or to a newer snapshot. */
  commit<T>(seen: Snapshot, change: Change<T>): Promise<{ result: T; snapshot: Snapshot }> {
    return this.commitAnywhere(seen, (draft) => {
      requireHome({ name: seen.manifest.name, home: draft.home, movingTo: draft.movingTo });
      return change(draft);
    });
  }

  /** Like `commit`, for a change that a replica and a frozen home take too: a sweep's, or a step of a move. */
  commitAnywhere<T>(seen: Snapshot, change: Change<T>): Promise<{ result: T; snapshot: Snapshot }> {
    return new Promise((resolve, reject) => {
      this.waiting.push({ seen, change, resolve: resolve as Waiting['resolve'], reject });
      if (!this.busy) void this.drain();
    });
  }

  private async drain(): Promise<void> {
    this.busy = true;
    while (this.waiting.length > 0) {
      const group = this.waiting;
      this.waiting = [];
      try {
        await this.commitGroup(group);
      } catch (error) {
        for (const { reject } of group) reject(error);
      }
    }
    this.busy = false;
  }

  /** Without turns, a busy node that is near the stores could keep a farther one from ever committing. */
  private async commitGroup(group: Waiting[]): Promise<void> {
    const stored = new Set<string>();
    const retries = new Retries();
    let turn: Lock | undefined;
    try {
      while (!(await this.attempt(group, stored, !turn && retries.elapsedMs < GIVE_WAY_MS))) {
        await retries.wait();
        if (retries.count >= LOSSES_BEFORE_TURN) turn ??= await this.manifests.tryTakeTurn();
        await this.manifests.read();
        const problem = 'the repository was renamed or deleted meanwhile; check its URL';
        if (this.manifests.stale) throw new DhtError('repository-changed', problem);
      }
    } finally {
      await turn?.release();
    }
  }

  /** Returns false if another node changed the manifest first, or has taken its turn. */
  private async attempt(group: Waiting[], stored: Set<string>, givesWay: boolean): Promise<boolean> {
    const { manifest, revision } = this.manifests.newest ?? group[0].seen;
    const base = new Snapshot(this.storage, manifest, revision);
    const draft = new Draft(base, await base.refs());
    const settlers: ((snapshot: Snapshot) => void)[] = [];
    for (const { seen, change, resolve, reject } of group) {
      try {
        if (seen.manifest.sweepEpoch < draft.fencedEpoch)
          throw collected('garbage collection ran during this request; nothing was changed, try again');
        const result = await change(draft);
        settlers.push((snapshot) => resolve({ result, snapshot }));
      } catch (error) {
        settlers.push(() => reject(error));
      }
    }

    let snapshot = base;
    const next = await draft.finish(this.workers);
    if (next) {
      const fresh = draft.pending.filter(({ name }) => !stored.has(name));
      await Promise.all(fresh.map((file) => this.store(file)));
      for (const { name } of fresh) stored.add(name);
      const swapped = await this.manifests.swap(base, next, givesWay);
      if (!swapped) return false;
      snapshot = new Snapshot(this.storage, swapped.manifest, swapped.revision);
    }
    for (const settle of settlers) settle(snapshot);
    return true;
  }

  /** Writes through the cache, because subscribers are about to read the file. An index is cached already. */
  private async store(file: NamedFile): Promise<void> {
    const { storage } = this;
    await storage.files.put(file);
    if (file.name.endsWith('.ref')) {
      await loadTable(withPending(storage, [file]), file.name, (bytes) => new Reftable(bytes));
    } else if (file.name.endsWith('.chunk')) {
      storage.caches.keepChunk(file);
    }
  }
}
