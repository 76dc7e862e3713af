import { LinkedController } from '../../shared/async/signals.ts';
import { DhtError } from '../../shared/errors.ts';
import { holding, tryLock } from '../backend/locks.ts';
import { decodeEntry, encodeRecord, putRecord, stored } from '../backend/records.ts';
import { manifestKey } from '../repository/manifest.ts';
import { problemKeys } from '../repository/problems.ts';
import type { Job, Repository } from '../repository/repository.ts';
import type { Snapshot } from '../repository/snapshot.ts';
import { deleteHomeRecords } from './home-records.ts';
import { requireRegion } from './placement.ts';
import { HANDOVERS, keyOf, MOVE_LOCKS, nameIn, REPLICAS, type Hint } from './records.ts';
import type { StoreDependencies } from './replica-store.ts';
import type { Replicas } from './replicas.ts';
import type { Root } from './root.ts';

/** A repository is frozen for at most this long. Nearly all has been copied before. */
const MAX_FROZEN_MS = 60_000;
const RECOVERY_MS = 1000;

/** wire.proto explains the fields. */
export interface MoveResult {
  oldHome: string;
  home: string;
  cursor: Snapshot['cursor'];
  forced: boolean;
  notes: string[];
}

interface Dependencies extends StoreDependencies {
  root: Root;
  replicas: Replicas;
}

/**
 * The home's side of `repo move` and `repo place`. One swap of the home's manifest decides a move: before it the new
 * region is only a replica, and from it on the old one is. A record outlasts the node that moves, so that any node of the
 * region undoes a move that has stopped before that swap, and finishes one that has stopped after it.
 */
export class Moves {
  constructor(private readonly dependencies: Dependencies) {}

  /** Has each of `regions` copy the repository, and then keep it. */
  async pin(job: Job, seen: Snapshot, regions: string[]): Promise<void> {
    const { links } = this.dependencies;
    const pinned = [...new Set(regions)].sort();
    for (const region of pinned) await requireRegion(links, region);
    const others = pinned.filter((region) => region !== links.region);
    for (const region of others) await this.prepare(job, region, seen);
    const { snapshot } = await job.repository.queue.commit(seen, (draft) => void (draft.pinned = pinned));
    // This also makes a replica again that was evicted in between.
    await Promise.all(
      others.map((region) => this.prepare({ ...job, progress: undefined }, region, snapshot)),
    );
  }

  /** Gives a pinned region a replica again if it has lost it, as with its disk. */
  async keepPinned(job: Job, snapshot: Snapshot): Promise<void> {
    const { links } = this.dependencies;
    for (const region of snapshot.manifest.pinned)
      if (region !== links.region && links.reaches(region)) await this.prepare(job, region, snapshot);
  }

  async move(job: Job, seen: Snapshot, region: string): Promise<MoveResult> {
    const { meta, links, root } = this.dependencies;
    const { repository } = job;
    const { name } = repository;
    const result = { oldHome: links.region, home: region, forced: false };
    await requireRegion(links, region);
    if (region === links.region) return { ...result, cursor: seen.cursor, notes: [] };
    const lock = await tryLock({ meta, name: MOVE_LOCKS + (await repository.id()), signal: job.signal });
    if (!lock)
      throw new DhtError('move-running', `${name} is being moved already`, {
        repository: name,
        advice: 'wait for that move to end; "git dht repo place" shows where it is',
      });
    return holding(lock, async (signal) => {
      const to = { region, term: await root.reserveTerm(name, seen.manifest.term) };
      await this.prepare({ ...job, signal }, region, seen);
      await putRecord(meta, keyOf(HANDOVERS, name), stored.Handover, to);
      const { cursor } = await this.handOver({ ...job, signal }, to).catch(async (error: unknown) => {
        // The swap may have been applied all the same. If this fails too, the record has it tried again.
        await this.settle(repository).catch(() => {});
        throw error;
      });
      const isRecorded = await this.settle(repository).catch((cause: unknown) => {
        const message = `${name} has been handed over to the region ${region}, which has not confirmed that (${DhtError.from(cause).message})`;
        throw new DhtError('outcome-unknown', message, {
          cause,
          region,
          advice: 'the move ends by itself when it answers',
        });
      });
      const notes = isRecorded
        ? []
        : [`The root region ${root.region} will record the move when it can be reached.`];
      return { ...result, cursor, notes };
    });
  }

  /** A node that was taken for dead may have frozen a repository after its record had been settled. */
  async ensureRecorded(repository: Repository, { manifest, revision }: Snapshot): Promise<void> {
    const { meta } = this.dependencies;
    const key = keyOf(HANDOVERS, repository.name);
    if (await meta.get(key)) return;
    const value = encodeRecord(stored.Handover, { region: manifest.movingTo, term: manifest.movingTerm });
    await meta.transact({
      expect: [{ key: manifestKey(await repository.id()), revision }],
      put: [{ key, value }],
    });
  }

  /** Settles the moves that no node is running, until this node stops. */
  async start(): Promise<void> {
    const { meta, stopping } = this.dependencies;
    let timer: NodeJS.Timeout | undefined;
    const schedule = (): void => {
      if (stopping.aborted) return;
      timer ??= setTimeout(() => {
        timer = undefined;
        this.settleAll().then((isDone) => isDone || schedule(), schedule);
      }, RECOVERY_MS).unref();
    };
    const watch = await meta.watch(HANDOVERS, schedule);
    stopping.addEventListener('abort', () => void watch.close());
    schedule();
  }

  /** Resolves to whether there was none. */
  private async settleAll(): Promise<boolean> {
    const { meta, repositories, stopping } = this.dependencies;
    const names = [];
    for await (const { key } of meta.scan(HANDOVERS)) names.push(nameIn(HANDOVERS, key));
    for (const name of names) {
      const { repository } = await repositories.find(name);
      const lock = await tryLock({ meta, name: MOVE_LOCKS + (repository.knownId ?? name), signal: stopping });
      if (lock) await holding(lock, () => this.settle(repository)).catch(() => {});
    }
    return names.length === 0;
  }

  private async handOver(job: Job, to: Hint): Promise<Snapshot> {
    const { repository } = job;
    const { queue } = repository;
    const { snapshot: frozen } = await queue.commit(await repository.snapshot(), (draft) => {
      [draft.movingTo, draft.movingTerm] = [to.region, to.term];
    });
    const limited = new LinkedController(job.signal, AbortSignal.timeout(MAX_FROZEN_MS));
    try {
      await this.prepare({ repository, signal: limited.signal }, to.region, frozen);
    } catch (cause) {
      if (!limited.signal.aborted || job.signal.aborted) throw cause;
      const message = `the region ${to.region} has not caught up within ${MAX_FROZEN_MS / 1000} s, so the move was undone`;
      throw new DhtError('repository-busy', message, {
        cause,
        advice: 'try again; what it has copied is kept',
      });
    } finally {
      limited.unlink();
    }
    const { snapshot } = await queue.commitAnywhere(await repository.snapshot(), (draft) => {
      if (draft.home || draft.movingTerm !== to.term)
        throw new DhtError(
          'repository-changed',
          'the move was undone, because this node was taken for dead; try again',
        );
      Object.assign(draft, { home: to.region, term: to.term, movingTo: '', movingTerm: 0, homeRevision: 1 });
    });
    return snapshot;
  }

  /** Undoes or finishes the recorded move. Resolves to false if the root is yet to be told. The caller holds the lock. */
  private async settle(repository: Repository): Promise<boolean> {
    const { meta, links, state, replicas, log } = this.dependencies;
    const { name } = repository;
    const entry = await meta.get(keyOf(HANDOVERS, name));
    if (!entry) return true;
    const to = decodeEntry(stored.Handover, entry);
    const seen = await repository.find();
    // This swap and that of a node which is still moving exclude each other.
    const undone =
      seen &&
      (await repository.queue.commitAnywhere(seen, (draft) => {
        if (!draft.home && draft.movingTerm === to.term) [draft.movingTo, draft.movingTerm] = ['', 0];
      }));
    const manifest = undone?.snapshot.manifest;
    const isFenced = to.term < (state.fences.get(name)?.term ?? 0);
    if (!isFenced && (!manifest || (manifest.home && manifest.term >= to.term))) {
      if (manifest && !(await meta.get(keyOf(REPLICAS, name)))) await replicas.open(name).usage.saveAsNew();
      const { moved } = await links.ask(to.region, { takeOver: { name, hint: to } });
      if (manifest) {
        await deleteHomeRecords(meta, await repository.id());
        await meta.transact({ expect: [], delete: problemKeys(repository.knownId) });
      }
      if (!moved?.recorded) return false;
      log.info({ repository: name, to: to.region }, 'a repository has moved to another region');
    }
    await meta.transact({ expect: [entry], delete: [entry.key] });
    return true;
  }

  private async prepare(
    { repository, signal, progress }: Job,
    region: string,
    { manifest }: Snapshot,
  ): Promise<void> {
    const { links } = this.dependencies;
    const hint = { region: links.region, term: manifest.term };
    await links.ask(
      region,
      { prepare: { name: repository.name, hint, movingTerm: manifest.movingTerm } },
      { signal, progress },
    );
  }
}
