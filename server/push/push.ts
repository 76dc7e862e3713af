import { TimeSlice } from '../../shared/async/time-slice.ts';
import { ByteReader, shown, type Pieces } from '../../shared/bytes.ts';
import { BRANCHES } from '../../shared/git/ref-name.ts';
import { checkLimit, type Limits } from '../limits.ts';
import { cachedFiles, withPending } from '../odb/caches.ts';
import { hasAllLinks } from '../odb/link-check.ts';
import { ObjectDatabase } from '../odb/object-database.ts';
import type { StoredFiles } from '../odb/stored-files.ts';
import type { PackRef } from '../odb/stored-pack.ts';
import { collected } from '../repository/commit-queue.ts';
import { defaultBranch } from '../repository/default-branch.ts';
import type { Draft } from '../repository/draft.ts';
import {
  applyTransaction,
  refuseIfMirror,
  validateUpdates,
  type Identity,
  type Mirroring,
  type RefUpdate,
  type Refusals,
  type UpdateCheck,
  type ValidatedUpdate,
} from '../repository/ref-transaction.ts';
import type { Repository } from '../repository/repository.ts';
import { Retries } from '../repository/retries.ts';
import type { Snapshot } from '../repository/snapshot.ts';
import type { Workers } from '../worker/workers.ts';
import { ingestInWorker } from './ingest/in-worker.ts';
import { ingestInMemory, INLINE_PACK_BYTES, type Ingested } from './ingest/ingest.ts';
import { checkLateCollisions } from './late-collisions.ts';

export interface PushRequest {
  /** The repository as the push found it, or an empty snapshot for the first push. */
  snapshot: Snapshot;
  updates: RefUpdate[];
  atomic: boolean;
  who: Identity;
  /** A pack, or no bytes. */
  input: Pieces;
  signal: AbortSignal;
  /** Set if the push is a mirror's sync. */
  mirroring?: Mirroring;
  /** Set if the push restores the value that the ref history has for this version. */
  restoredVersion?: number;
}

export interface PushOutcome {
  refusals: Refusals;
  snapshot: Snapshot;
  /** Sentences for the pusher, about effects that they may not expect. */
  notes: string[];
}

/** A push whose pack has been accepted, and whose refs have not changed yet. */
interface ReceivedPush extends Omit<PushRequest, 'input'> {
  updates: ValidatedUpdate[];
  pack: PackRef | undefined;
  /** The repository's objects and the pack's. */
  objects: ObjectDatabase;
}

/**
 * A hook that may refuse updates. It is called once for each push, before the commit, and may take its time. The
 * function that it returns, if any, decides on each update during the commit. If it throws, the whole push fails.
 */
export type PushCheck = (push: ReceivedPush) => UpdateCheck | undefined | Promise<UpdateCheck | undefined>;

/** Applies every change of refs: pushes from any front end, restores, and the syncs of mirrors. */
export class PushProcessor {
  constructor(
    private readonly workers: Workers,
    private readonly limits: Limits,
    /** `checks` run in order, and the first refusal of an update counts. */
    private readonly hooks: {
      checks: PushCheck[];
      afterPush(repository: Repository, snapshot: Snapshot): void;
    },
  ) {}

  /** Stores a pack and updates refs. If the pack is refused it throws, and nothing has changed. */
  async push(repository: Repository, request: PushRequest): Promise<PushOutcome> {
    checkLimit(this.limits, 'pushRefs', request.updates.length);
    const { snapshot: seen, atomic, who, mirroring, restoredVersion, signal } = request;
    if (!mirroring) refuseIfMirror(seen.manifest);
    const ingested = await this.receive(repository, request);
    const { pack, pending } = ingested;
    const objects = await objectsWith(seen, ingested);
    const updates = await validateUpdates(objects, request.updates, new TimeSlice(signal));
    const checks: UpdateCheck[] = [];
    for (const hook of this.hooks.checks) {
      const check = await hook({ ...request, updates, pack, objects });
      if (check) checks.push(check);
    }
    signal.throwIfAborted();

    const restoring = restoredVersion !== undefined;
    const action = mirroring ? 'sync' : restoring ? `restore of version ${restoredVersion}` : 'push';
    const transaction = { updates, atomic, who, action, mirroring, checks };
    let connectedIn = seen;
    let notes: string[] = [];
    const retries = new Retries();
    for (;;) {
      const { result, snapshot } = await repository.queue.commit(seen, async (draft) => {
        draft.base.requireHash(seen.hash);
        if (draft.gcEpoch !== connectedIn.manifest.gcEpoch) return undefined;
        const before = draft.version;
        if (pack) await checkLateCollisions(draft, { seen, objects }, this.workers, this.limits);
        const refusals = await applyTransaction(draft, transaction, new TimeSlice());
        notes = draft.version > before ? notesOn(draft, before, updates) : [];
        if (pack && draft.version > before) {
          draft.packs = [...draft.packs, { ...pack, version: draft.version }];
          draft.pending.push(...pending);
        }
        return refusals;
      });
      if (result) {
        if (!restoring) this.hooks.afterPush(repository, snapshot);
        return { refusals: result, snapshot, notes };
      }
      // The value to restore may have been purged from the history, even if its objects remain.
      if (restoring)
        throw collected('garbage collection ran during this restore; nothing was changed, try again');
      await retries.wait();
      connectedIn = await repository.snapshot();
      await checkConnectivity(connectedIn, ingested, updates, signal);
    }
  }

  private async receive(repository: Repository, request: PushRequest): Promise<Ingested> {
    const { snapshot, signal } = request;
    const reader = new ByteReader(request.input);
    const inWorker = (): Promise<Ingested> => this.receiveInWorker(repository, request, reader.rest());
    if (await reader.fill(INLINE_PACK_BYTES)) return inWorker();
    if (reader.buffered.length === 0) return { pack: undefined, pending: [] };
    const [objects, input] = [await snapshot.objects(), [reader.buffered]];
    const checks = { limits: this.limits, accepted: snapshot.manifest.acceptedObjects };
    return ingestInMemory({ repository: objects, input, ...checks, signal }, inWorker);
  }

  /** On failure it deletes what it has stored, because on a full disk other pushes need that space. */
  private async receiveInWorker(
    repository: Repository,
    { snapshot, signal }: PushRequest,
    input: AsyncIterable<Buffer>,
  ): Promise<Ingested> {
    const { objectFormat, packs, acceptedObjects } = snapshot.manifest;
    const puts = new Map<string, Promise<void>>();
    const files: StoredFiles = {
      ...cachedFiles(snapshot.storage),
      put(file) {
        const put = snapshot.storage.files.put(file);
        puts.set(file.name, put);
        return put;
      },
    };
    try {
      const request = { objectFormat, packs, limits: this.limits, accepted: acceptedObjects };
      const storage = { ...snapshot.storage, files };
      return { pack: await ingestInWorker(this.workers, storage, request, { input, signal }), pending: [] };
    } catch (error) {
      await Promise.allSettled(puts.values());
      // A sweep finds any files that cannot be deleted now.
      await repository.discardFiles(puts.keys()).catch(() => {});
      throw error;
    }
  }
}

/** `before` is the version that the push was applied to. */
function notesOn(draft: Draft, before: number, updates: RefUpdate[]): string[] {
  const notes = before === 0 ? [`This push has created the new repository ${draft.base.manifest.name}.`] : [];
  const head = defaultBranch(draft);
  if (
    head &&
    !draft.refs.get(head) &&
    updates.some(({ name }) => name.startsWith(BRANCHES) && draft.refs.get(name))
  ) {
    const advice = 'Push it, or choose another with "git dht repo set-head".';
    notes.push(
      `The default branch ${shown(head)} does not exist yet, so a clone checks out nothing. ${advice}`,
    );
  }
  return notes;
}

function objectsWith(snapshot: Snapshot, { pack, pending }: Ingested): Promise<ObjectDatabase> {
  const { storage, hash, manifest } = snapshot;
  return ObjectDatabase.open(withPending(storage, pending), hash, manifest.packs.concat(pack ?? []));
}

/** Checks that a push still finds all the objects that it links to, after garbage collection has dropped some. */
async function checkConnectivity(
  snapshot: Snapshot,
  ingested: Ingested,
  updates: ValidatedUpdate[],
  signal: AbortSignal,
): Promise<void> {
  const objects = await objectsWith(snapshot, ingested);
  const tips = updates.flatMap((update) =>
    update.refusal === undefined && update.value.kind === 'id' ? update.newId : [],
  );
  const firstPack = snapshot.manifest.packs.length;
  if (await hasAllLinks(objects, { firstPack, tips }, new TimeSlice(signal))) return;
  throw collected('the push relies on unreachable objects that were collected meanwhile; push again');
}
