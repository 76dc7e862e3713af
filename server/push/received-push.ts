import { TimeSlice } from '../../shared/async/time-slice.ts';
import { Bitset } from '../../shared/bitset.ts';
import type { Pieces } from '../../shared/bytes.ts';
import { COMMIT, TREE } from '../../shared/git/object.ts';
import type { Position } from '../../shared/graph/object-graph.ts';
import { markCommits, markTrees } from '../../shared/graph/tree-walk.ts';
import { assemblePack } from '../fetch/assemble.ts';
import { withPending } from '../odb/caches.ts';
import { ObjectDatabase } from '../odb/object-database.ts';
import type { NamedFile } from '../odb/stored-files.ts';
import type { PackRef } from '../odb/stored-pack.ts';
import { Draft } from '../repository/draft.ts';
import {
  applyTransaction,
  type Identity,
  type Mirroring,
  type RefTransaction,
  type RefUpdate,
  type UpdateCheck,
  type ValidatedUpdate,
  type ValidUpdate,
} from '../repository/ref-transaction.ts';
import type { Repository } from '../repository/repository.ts';
import type { Snapshot } from '../repository/snapshot.ts';

export interface PushRequest {
  /** The repository as the push found it, or an empty snapshot for the first push. */
  snapshot: Snapshot;
  updates: RefUpdate[];
  atomic: boolean;
  /** For the ref history. On a node without tokens it is only what the client claims. */
  who: Identity;
  /** What the pusher has proved that it holds. A node without tokens has none. */
  credential?: { kind: string; id: string; name: string };
  /** The values of `git push --push-option`. */
  options?: readonly string[];
  /** A pack, or no bytes. */
  input: Pieces;
  signal: AbortSignal;
  /** Checks add their fields for the audit log to this. */
  details?: Record<string, unknown>;
  /** Set if the push is a mirror's sync. */
  mirroring?: Mirroring;
  /** Set if the push restores the value that the ref history has for this version. */
  restoredVersion?: number;
}

/** A pack that has been checked, and that no manifest names yet. */
export interface ReceivedPack {
  /** Absent if the push has no objects. */
  ref: PackRef | undefined;
  /** Its files that are not stored yet. The commit stores them in parallel with its reftable. */
  pending: NamedFile[];
  /** The names of its files that are stored already. */
  stored: string[];
  /** The ordinals of its blobs that are over the repository's largest file size. */
  largeBlobs: readonly number[];
}

export function objectsWith(snapshot: Snapshot, { ref, pending }: ReceivedPack): Promise<ObjectDatabase> {
  const { storage, hash, manifest } = snapshot;
  return ObjectDatabase.open(withPending(storage, pending), hash, manifest.packs.concat(ref ?? []));
}

/**
 * A push whose pack has been accepted, and whose refs have not changed yet. It is given to each `PushCheck`, and is
 * then committed. An update that has been refused stays refused, whatever changes before the commit.
 */
export class ReceivedPush {
  /** These decide on each update during the commit, in order. */
  readonly checks: UpdateCheck[] = [];
  /** Lines for the pusher. */
  readonly notes: string[] = [];
  /** The newest state that the push has read, and to whose objects the pack is known to link. */
  latest: Snapshot;

  constructor(
    readonly repository: Repository,
    readonly request: Omit<PushRequest, 'input'>,
    public updates: ValidatedUpdate[],
    public pack: ReceivedPack,
    /** The objects of the request's snapshot, and as the last pack the pushed one. */
    public objects: ObjectDatabase,
  ) {
    this.latest = request.snapshot;
  }

  get transaction(): RefTransaction {
    const { atomic, who, mirroring, restoredVersion: version } = this.request;
    const action = mirroring ? 'sync' : version === undefined ? 'push' : `restore of version ${version}`;
    return { updates: this.updates, atomic, who, action, mirroring, checks: this.checks };
  }

  /** The repository lacks the objects from this position on. One that it has too has the position of that copy. */
  get firstNew(): Position {
    return this.objects.starts[this.request.snapshot.manifest.packs.length];
  }

  /** Reads the repository again, since an upload may have taken long. */
  async refresh(): Promise<void> {
    const snapshot = await this.repository.snapshot();
    if (snapshot.manifest.gcEpoch === this.latest.manifest.gcEpoch) this.latest = snapshot;
  }

  /** Refuses what a commit to `latest` would refuse, and returns the updates that would change a ref. */
  async dryRun(): Promise<ValidUpdate[]> {
    const draft = new Draft(this.latest, await this.latest.refs());
    const refusals = await applyTransaction(draft, this.transaction, new TimeSlice(this.request.signal));
    this.refuse((_, index) => refusals[index]);
    return this.updates.flatMap((update) =>
      update.refusal === undefined && update.oldId !== update.newId ? update : [],
    );
  }

  /** Refuses each update for which `reasonFor` returns a reason, unless it is refused already. */
  refuse(reasonFor: (update: ValidUpdate, index: number) => string | undefined): void {
    this.updates = this.updates.map((update, index) => {
      const refusal = update.refusal === undefined ? reasonFor(update, index) : undefined;
      return refusal === undefined ? update : { ...update, refusal };
    });
  }

  /** Stores the pack's pending files before the commit, so that other nodes can read them. */
  async storePack(): Promise<void> {
    const { pending, stored } = this.pack;
    this.pack = { ...this.pack, pending: [], stored: [...stored, ...pending.map(({ name }) => name)] };
    const puts = pending.map((file) => this.repository.storage.files.put(file));
    // After a failure the files are deleted, and no write may follow that.
    await Promise.allSettled(puts);
    await Promise.all(puts);
  }

  /** The objects that `updates` name, and the commits, trees and blobs to which those lead through tags. */
  async tipsOf(updates: readonly ValidUpdate[]): Promise<{ tags: Position[]; target: Position }[]> {
    const tips = [];
    for (const { value } of updates)
      if (value.kind === 'id') tips.push(await this.objects.peel(this.objects.require(value.id)));
    return tips;
  }

  /** The new commits that `tips` reach, parents first. Tips of other types are ignored. */
  async newCommits(tips: readonly Position[], slice: TimeSlice): Promise<Position[]> {
    const { objects, firstNew } = this;
    const commits = new Set(tips.filter((tip) => tip >= firstNew && objects.type(tip) === COMMIT));
    const found = [];
    for (const commit of commits) {
      found.push({ commit, generation: objects.generation(commit) });
      for (const parent of objects.parents(commit)) if (parent >= firstNew) commits.add(parent);
      if (slice.due) await slice.yield();
    }
    return found.sort((a, b) => a.generation - b.generation).map(({ commit }) => commit);
  }

  /** A pack of only the new objects that `updates` reach, or undefined if the pushed pack has no others. */
  async packOnlyFor(updates: readonly ValidUpdate[]): Promise<Pieces | undefined> {
    const { objects, firstNew } = this;
    if (!this.pack.ref) return undefined;
    const last = objects.packs.length - 1;
    const wanted = new Set(updates.map(({ newId }) => newId));
    const isNeeded = (tip: Position): boolean => tip < firstNew || wanted.has(objects.id(tip));
    if (objects.packs[last].index.tips.every((tip) => isNeeded(objects.follow(last, tip)))) return undefined;

    const slice = new TimeSlice(this.request.signal);
    const [common, marked] = [new Bitset(), new Bitset()];
    common.addRange(0, firstNew);
    marked.addAll(common);
    const tips = await this.tipsOf(updates);
    const targets = tips.map(({ target }) => target);
    const trees = targets.filter((target) => objects.type(target) === TREE);
    await markCommits(objects, await this.newCommits(targets, slice), marked, slice);
    await markTrees(objects, trees, marked, slice);
    for (const { tags, target } of tips) for (const position of [...tags, target]) marked.add(position);
    marked.deleteAll(common);
    if (marked.count() === 0) return [];
    const selection = { objects: marked, common, predecessors: new Map<Position, Position>() };
    return assemblePack(objects, selection, { thin: true, offsetDeltas: true }, slice);
  }
}
