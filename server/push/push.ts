import { TimeSlice } from '../../shared/async/time-slice.ts';
import { ByteReader, shown } from '../../shared/bytes.ts';
import { BRANCHES } from '../../shared/git/ref-name.ts';
import { checkLimit, type Limits } from '../limits.ts';
import { cachedFiles } from '../odb/caches.ts';
import { hasAllLinks } from '../odb/link-check.ts';
import type { StoredFiles } from '../odb/stored-files.ts';
import { collected } from '../repository/commit-queue.ts';
import { defaultBranch } from '../repository/default-branch.ts';
import type { Draft } from '../repository/draft.ts';
import { hasPushRules } from '../repository/manifest.ts';
import {
  applyTransaction,
  refuseIfMirror,
  validateUpdates,
  type RefUpdate,
  type Refusals,
  type UpdateCheck,
  type ValidatedUpdate,
} from '../repository/ref-transaction.ts';
import type { Repository } from '../repository/repository.ts';
import { Retries } from '../repository/retries.ts';
import type { PackSet, Snapshot } from '../repository/snapshot.ts';
import type { Workers } from '../worker/workers.ts';
import { ingestInWorker, type IngestRequest } from './ingest/in-worker.ts';
import { ingestInMemory, INLINE_PACK_BYTES, type Ingested } from './ingest/ingest.ts';
import { checkLateCollisions } from './late-collisions.ts';
import { objectsWith, ReceivedPush, type PushRequest, type ReceivedPack } from './received-push.ts';

export interface PushOutcome {
  refusals: Refusals;
  snapshot: Snapshot;
  /** Lines for the pusher: what the checks have to say, and effects that the pusher may not expect. */
  notes: string[];
}

/**
 * A hook that is called once for each push, before the commit. It may take its time, and may refuse updates at once.
 * The function that it returns, if any, decides on each update during the commit. If it throws, the whole push fails.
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
    const { snapshot: seen, mirroring, signal } = request;
    if (!mirroring) refuseIfMirror(seen.manifest);
    const pack = await this.receive(repository, request);
    const objects = await objectsWith(seen, pack);
    const updates = await validateUpdates(objects, request.updates, new TimeSlice(signal));
    const push = new ReceivedPush(repository, request, updates, pack, objects);
    try {
      for (const hook of this.hooks.checks) {
        const check = await hook(push);
        if (check) push.checks.push(check);
      }
      if (!mirroring && hasPushRules(seen.manifest)) await this.dropRefusedObjects(push);
      signal.throwIfAborted();
    } catch (error) {
      await discard(repository, push.pack.stored);
      throw error;
    }
    return this.commit(push);
  }

  /**
   * Leaves in the pack only what the accepted updates reach. A reader could otherwise fetch a refused object by its
   * id, and a later push could link to it without bringing it.
   */
  private async dropRefusedObjects(push: ReceivedPush): Promise<void> {
    const { repository, request, pack } = push;
    const input = pack.ref && (await push.packOnlyFor(await push.dryRun()));
    if (!input) return;
    push.pack = await this.receive(repository, { ...request, input });
    await discard(repository, pack.stored);
    push.objects = await objectsWith(request.snapshot, push.pack);
  }

  private async commit(push: ReceivedPush): Promise<PushOutcome> {
    const { repository, request, transaction, updates, objects } = push;
    const { snapshot: seen, signal } = request;
    const { ref: pack, pending } = push.pack;
    const restoring = request.restoredVersion !== undefined;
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
        return { refusals: result, snapshot, notes: [...push.notes, ...notes] };
      }
      // The value to restore may have been purged from the history, even if its objects remain.
      if (restoring)
        throw collected('garbage collection ran during this restore; nothing was changed, try again');
      await retries.wait();
      connectedIn = await repository.snapshot();
      await checkConnectivity(connectedIn, push.pack, updates, signal);
    }
  }

  private async receive(repository: Repository, request: PushRequest): Promise<ReceivedPack> {
    const { snapshot, mirroring, signal } = request;
    const { acceptedObjects: accepted, maxFileBytes } = snapshot.manifest;
    const checks = { limits: this.limits, accepted, maxFileBytes: mirroring ? 0 : maxFileBytes };
    const reader = new ByteReader(request.input);
    const stored: string[] = [];
    const inWorker = (): Promise<Ingested> =>
      this.receiveInWorker(repository, { ...request, input: reader.rest() }, checks, stored);
    async function ingest(): Promise<Ingested> {
      if (await reader.fill(INLINE_PACK_BYTES)) return inWorker();
      if (reader.buffered.length === 0) return { pack: undefined, pending: [] };
      const [objects, input] = [await snapshot.objects(), [reader.buffered]];
      return ingestInMemory({ repository: objects, input, ...checks, signal }, inWorker);
    }
    const { pack, pending } = await ingest();
    if (!pack) return { ref: undefined, pending, stored, largeBlobs: [] };
    const { largeBlobs = [], ...ref } = pack;
    return { ref, pending, stored, largeBlobs };
  }

  /**
   * Adds the name of each file that it stores to `stored`. On failure it deletes them, because on a full disk other
   * pushes need that space.
   */
  private async receiveInWorker(
    repository: Repository,
    { snapshot, input, signal }: PushRequest,
    checks: Omit<IngestRequest, keyof PackSet>,
    stored: string[],
  ): Promise<Ingested> {
    const { objectFormat, packs } = snapshot.manifest;
    const puts: Promise<void>[] = [];
    const files: StoredFiles = {
      ...cachedFiles(snapshot.storage),
      put(file) {
        const put = snapshot.storage.files.put(file);
        stored.push(file.name);
        puts.push(put);
        return put;
      },
    };
    try {
      const request = { objectFormat, packs, ...checks };
      const storage = { ...snapshot.storage, files };
      return { pack: await ingestInWorker(this.workers, storage, request, { input, signal }), pending: [] };
    } catch (error) {
      await Promise.allSettled(puts);
      await discard(repository, stored);
      throw error;
    }
  }
}

/** A sweep finds any files that cannot be deleted now. */
async function discard(repository: Repository, names: readonly string[]): Promise<void> {
  await repository.discardFiles(names).catch(() => {});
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

/** Checks that a push still finds all the objects that it links to, after garbage collection has dropped some. */
async function checkConnectivity(
  snapshot: Snapshot,
  pack: ReceivedPack,
  updates: ValidatedUpdate[],
  signal: AbortSignal,
): Promise<void> {
  const objects = await objectsWith(snapshot, pack);
  const tips = updates.flatMap((update) =>
    update.refusal === undefined && update.value.kind === 'id' ? update.newId : [],
  );
  const firstPack = snapshot.manifest.packs.length;
  if (await hasAllLinks(objects, { firstPack, tips }, new TimeSlice(signal))) return;
  throw collected('the push relies on unreachable objects that were collected meanwhile; push again');
}
