import { setImmediate } from 'node:timers/promises';
import pLimit from 'p-limit';
import { asBuffer } from '../../shared/bytes.ts';
import { UsageRecord } from '../cache/records.ts';
import { decodeManifest, type Manifest } from '../repository/manifest.ts';
import type { Problem } from '../repository/problems.ts';
import type { Repository } from '../repository/repository.ts';
import { Snapshot } from '../repository/snapshot.ts';
import { shortName, topFiles } from './added-files.ts';
import type { peer, PeerCall } from './calls.ts';
import { Copier, type CopierDependencies } from './copier.ts';
import { hintOf, type Elsewhere, type HomeSearch } from './home-search.ts';
import type { AtHome, Homes } from './homes.ts';
import { keyOf, REPLICAS, type Hint } from './records.ts';
import { isNewer, prepareReplica, removeReplica } from './replica-store.ts';

/** A few questions at a time keep a read near one round trip, and the home's work bounded whatever the number of readers. */
const CONCURRENT_CONFIRMATIONS = 8;

export interface ReplicaDependencies extends CopierDependencies {
  homes: Homes;
  search: HomeSearch;
  /** How long a replica is kept without a read. */
  idleMs: number;
}

/** What a read is served from. Without a snapshot there is no such repository. */
export interface Found extends AtHome {
  /** Set for a replica: the problems that its home has reported. */
  problems?: Problem[];
}

/** A call to the home that has been answered once, and may be answered again. */
interface Exchange {
  found: Found;
  region: string;
  call: PeerCall;
  replies: AsyncGenerator<peer.PeerReply>;
  /** The home's manifest as of the last answer. */
  manifest?: Manifest;
}

/**
 * A node's handle on its region's replica of one repository. Each answer of the home is served at once, from memory,
 * while its files are copied; the metadata store gets a manifest only when all of its files are there. A handle that
 * was dropped stays correct beside a new one.
 */
export class Replica {
  readonly usage: UsageRecord;
  readonly copier: Copier;
  private problems: Problem[] = [];
  private nextConfirmation: Promise<Found> | undefined;
  private readonly confirmations = pLimit(CONCURRENT_CONFIRMATIONS);
  private readonly mutex = pLimit(1);

  constructor(
    readonly name: string,
    private readonly dependencies: ReplicaDependencies,
  ) {
    this.usage = new UsageRecord(dependencies.meta, keyOf(REPLICAS, name), dependencies.idleMs);
    this.copier = new Copier(name, dependencies, async (signal) => {
      const held = await this.ask('hold', signal);
      return () => 'call' in held && held.call.frames.cancel();
    });
  }

  /** Asks the home, and makes a replica if there is none. Calls share a question that has not been sent yet. */
  confirm(): Promise<Found> {
    return (this.nextConfirmation ??= this.confirmations(async () => {
      await setImmediate();
      this.nextConfirmation = undefined;
      return (await this.ask('once')).found;
    }));
  }

  /** Asks the home without making a replica. The snapshot tells what kind of repository it is, and cannot be read. */
  describe(): Promise<Found> {
    const { repositories, links, homes, search } = this.dependencies;
    const { name } = this;
    return search.visit<Found>(name, undefined, async (hint) => {
      if (hint.region === links.region) return homes.check(name, hint);
      const { home, manifest: answer } = await links.ask(hint.region, {
        manifest: { name, hint, mode: 'describe' },
      });
      if (home) return { elsewhere: home };
      const repository = repositories.open(name);
      const manifest = answer!.manifest.length > 0 ? decodeManifest(answer!.manifest, name) : undefined;
      return {
        repository,
        snapshot: manifest && new Snapshot(repository.storage, manifest, 0),
        newName: answer!.newName,
      };
    });
  }

  /** Takes each change from the home, until that ends the call or `signal` aborts. `onAnswer` is given the home's region. */
  async follow(signal: AbortSignal, onAnswer: (home: string) => void): Promise<void> {
    const exchange = await this.ask('follow', signal);
    if (!('call' in exchange) || !exchange.found.snapshot) return;
    try {
      onAnswer(exchange.region);
      for await (const { manifest } of exchange.replies) {
        const { snapshot } = await this.dependencies.repositories.find(this.name);
        // A replica that has been evicted is not made again.
        if (snapshot?.manifest.epoch !== exchange.manifest?.epoch) return;
        if (!(await this.accept(exchange, manifest!, snapshot))) return;
        onAnswer(exchange.region);
      }
    } finally {
      exchange.call.frames.cancel();
    }
  }

  /** The newest state that this node knows, without asking the home. `stored` is the region's own snapshot. */
  view(repository: Repository, stored: Snapshot): Found {
    const manifest = this.copier.newestOf(stored.manifest);
    if (!manifest) return { repository, snapshot: undefined };
    const { sweepEpoch, fencedEpoch } = stored.manifest;
    const { storage } = this.copier.filesOf(repository, manifest.home);
    const snapshot = new Snapshot(storage, { ...manifest, sweepEpoch, fencedEpoch }, stored.revision);
    return { repository, snapshot, problems: this.problems };
  }

  /** Copies the manifest of another region's replica, for a forced move. */
  async copyFrom(region: string, manifest: Manifest): Promise<void> {
    const { snapshot } = await this.dependencies.repositories.find(this.name);
    await this.usage.saveAsNew();
    await prepareReplica(this.dependencies, manifest, snapshot);
    await this.copier.copyFrom(region, manifest);
  }

  private async ask(
    mode: 'once' | 'follow' | 'hold',
    signal?: AbortSignal,
  ): Promise<Exchange | { found: Found }> {
    const { repositories, links, homes, search } = this.dependencies;
    const { name } = this;
    const read = async (): Promise<Snapshot | undefined> => (await repositories.find(name)).snapshot;
    const askOne = async (hint: Hint): Promise<Exchange | { found: Found } | Elsewhere> => {
      const { region } = hint;
      if (region === links.region) {
        const found = await homes.check(name, hint);
        return 'elsewhere' in found ? found : { found };
      }
      const before = await read();
      const known = before?.manifest.home ? this.copier.newestOf(before.manifest) : undefined;
      const have = known ? topFiles(known).map(shortName) : [];
      const revision = known?.term === hint.term && known.home === region ? known.homeRevision : 0;
      const call = await links.open(
        region,
        { manifest: { name, hint, mode, have, revision, epoch: known?.epoch } },
        signal,
      );
      try {
        const replies = call.replies();
        const { home, manifest } = (await replies.next()).value as peer.PeerReply;
        if (home) return { elsewhere: home };
        const exchange = { region, call, replies, manifest: known };
        const found = await this.accept(exchange, manifest!, before);
        if (found) return Object.assign(exchange, { found });
        call.frames.cancel();
        // The region's own copy has changed in a way that the answer knows nothing of.
        return {
          elsewhere:
            search.knownHint(name, hintOf({ region: links.region, manifest: (await read())?.manifest })) ??
            hint,
        };
      } catch (error) {
        call.frames.cancel();
        throw error;
      }
    };
    return search.visit(name, hintOf({ region: links.region, manifest: (await read())?.manifest }), askOne);
  }

  /** `before` is the region's own snapshot from before the home's answer. Resolves to undefined if that is to be asked again. */
  private async accept(
    exchange: Pick<Exchange, 'region' | 'manifest'>,
    answer: peer.ManifestAnswer,
    before: Snapshot | undefined,
  ): Promise<Found | undefined> {
    const { dependencies, name } = this;
    if (!answer.unchanged && answer.manifest.length === 0) {
      if (before?.manifest.home) await removeReplica(dependencies, before.manifest, answer.newName);
      return {
        repository: dependencies.repositories.open(name),
        snapshot: undefined,
        newName: answer.newName,
      };
    }
    if (!answer.unchanged) {
      const sent = decodeManifest(answer.manifest, name);
      const place = { home: exchange.region, homeRevision: answer.revision, homeSweepEpoch: sent.sweepEpoch };
      exchange.manifest = { ...sent, ...place };
    }
    const manifest = exchange.manifest!;
    return this.mutex(async () => {
      // The record comes first, so that no replica is without one.
      if (!before) await this.usage.saveAsNew();
      const own = await prepareReplica(dependencies, manifest, before);
      if (!own) return undefined;
      const { repository, snapshot } = own;
      const known = this.copier.newestOf(snapshot.manifest);
      // A replica that was evicted is empty again, whatever this handle remembers.
      if (!known || isNewer(manifest, known) || (!before && !isNewer(known, manifest))) {
        const files = this.copier.filesOf(repository, manifest.home);
        const receive = ({ key, value }: peer.Entry): Promise<void> =>
          files.receive({ name: key, bytes: asBuffer(value) });
        await repository.whilePinned(snapshot, () => Promise.all(answer.files.map(receive)));
        this.copier.add(manifest, answer.whole);
      }
      this.problems = answer.problems;
      this.usage.confirmedMs = Date.now();
      if (isNewer(manifest, snapshot.manifest)) this.copier.runInBackground();
      return this.view(repository, snapshot);
    });
  }
}
