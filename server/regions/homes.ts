import { randomUUID } from 'node:crypto';
import type { Logger } from 'pino';
import { DhtError } from '../../shared/errors.ts';
import type { MetadataStore } from '../backend/metadata-store.ts';
import { getRecord, stored } from '../backend/records.ts';
import { UNPLACED } from '../repository/manifest.ts';
import type { Repositories, Repository } from '../repository/repository.ts';
import type { Snapshot } from '../repository/snapshot.ts';
import { hintOf, type Elsewhere } from './home-search.ts';
import type { Links } from './links.ts';
import { HANDOVERS, keyOf, newestHint, REPLICAS, type Hint } from './records.ts';
import type { RegionStoresCheck } from './region-stores.ts';
import type { Root } from './root.ts';
import { setAside } from './set-aside.ts';
import type { SharedState } from './shared-state.ts';
import { survey } from './survey.ts';

/** This region is the name's home. Without a snapshot there is no such repository, and this region may create it. */
export interface AtHome {
  repository: Repository;
  snapshot: Snapshot | undefined;
  /** The repository that had the name has this one now. */
  newName?: string;
}

interface Dependencies {
  meta: MetadataStore;
  repositories: Repositories;
  links: Links;
  root: Root;
  state: SharedState;
  stores: RegionStoresCheck;
  /** The operator vouches that no repository was moved away from this region by force. */
  servesIsolated: boolean;
  onPromoted(name: string): void;
  log: Logger;
}

/** Decides whether this region is the home of a name. Nothing is served or changed as a home without asking here. */
export class Homes {
  constructor(private readonly dependencies: Dependencies) {}

  /** `hint` is what the caller has been told, which may be that this region's turn has come. */
  async check(name: string, hint?: Hint | null): Promise<AtHome | Elsewhere> {
    const { repositories } = this.dependencies;
    for (;;) {
      const { repository, snapshot } = await repositories.find(name);
      const found = await (snapshot
        ? this.checkStored(repository, snapshot, hint)
        : this.checkAbsent(repository));
      if (found) return found;
    }
  }

  /** Makes this region the home of a name that has no repository. Resolves to the term for a new one, or to the other home. */
  async claim(name: string): Promise<number | Elsewhere> {
    const { root, links } = this.dependencies;
    const home = await root.claim(name);
    return home.region === links.region ? home.term : { elsewhere: home };
  }

  /** Throws while the federation refuses this node's stores, or this node has never had the federation's tokens. */
  requireJoined(): void {
    const { state, stores, links, root } = this.dependencies;
    // The reason is one for which an agent goes to another region.
    if (stores.refusal)
      throw new DhtError('region-isolated', stores.refusal.message, { region: links.region });
    if (state.version > 0) return;
    throw new DhtError('region-isolated', `the region ${links.region} has not reached its federation yet`, {
      advice: `its operator should check --seed, and that the region ${root.region} is running`,
    });
  }

  /** Like `check`, for a snapshot that has just been read. Resolves to undefined if that must be read again. */
  async checkStored(
    repository: Repository,
    snapshot: Snapshot,
    hint?: Hint | null,
  ): Promise<AtHome | Elsewhere | undefined> {
    const { links, state, servesIsolated } = this.dependencies;
    const { manifest } = snapshot;
    const { name, home, term } = manifest;
    // The manifest was read first, so a fence that was known by then is seen here.
    const fence = state.fences.get(name);
    const isFenced = fence !== undefined && term > 0 && term < fence.term;
    if (home) {
      const isWhole = manifest.homeRevision > 0;
      if (isFenced && fence.region === links.region && isWhole)
        // The old home may have had later versions, so cursors into its history must not be used.
        await this.promote(repository, snapshot, { term: fence.term, epoch: randomUUID() });
      else if (
        !isFenced &&
        manifest.movingTo === links.region &&
        hint?.region === links.region &&
        hint.term === manifest.movingTerm
      )
        await this.promote(repository, snapshot, { term: hint.term });
      else if (isFenced && isWhole && manifest.version > fence.version)
        await setAside(this.dependencies, manifest);
      else return { elsewhere: newestHint({ region: home, term }, fence)! };
    } else if (isFenced) await setAside(this.dependencies, manifest);
    else if (!state.isCurrent && !servesIsolated) throw isolated(name, links.region);
    else if (term === 0) await this.register(repository, snapshot);
    else return { repository, snapshot };
    return undefined;
  }

  /** Only the root knows for sure that a name is free. The other regions know of a home that it has not recorded yet. */
  private async checkAbsent(repository: Repository): Promise<AtHome | Elsewhere | undefined> {
    const { meta, repositories, links, root } = this.dependencies;
    const { name } = repository;
    const handover = await getRecord(meta, keyOf(HANDOVERS, name), stored.Handover);
    const recorded = await root.findHome(name).catch((error: unknown) => DhtError.from(error));
    const record = recorded instanceof DhtError ? undefined : recorded;
    const newest = newestHint(record, handover);
    if (newest && newest.region !== links.region) return { elsewhere: newest };

    const copies = (await survey(links, name)).filter(({ region }) => region !== links.region);
    if ((await repositories.find(name)).snapshot) return undefined;
    const claimants = copies.filter(({ role, manifest }) =>
      recorded instanceof DhtError ? manifest : role === 'home' && manifest!.term >= (record?.term ?? 0),
    );
    const other = newestHint(...claimants.map(hintOf));
    if (other && other.region !== links.region) return { elsewhere: other };
    if (recorded instanceof DhtError) throw recorded;
    // A replica must not take the loss of its home's stores for the deletion of the repository.
    if (record && record.installation !== root.installation && copies.some(({ role }) => role !== 'none'))
      throw new DhtError(
        'home-unreachable',
        `the region ${links.region} was the home of ${name}, and has new stores without it`,
        {
          repository: name,
          region: links.region,
          advice: 'restore its backup, or have an admin promote a replica with "git dht repo move --force"',
        },
      );
    return { repository, snapshot: undefined, newName: await repositories.renamedTo(name) };
  }

  /** Has the root record a repository that is older than the federation, or has been renamed or restored. */
  private async register(repository: Repository, snapshot: Snapshot): Promise<void> {
    const { name } = repository;
    const claimed = await this.claim(name);
    if (typeof claimed !== 'number') {
      const { region } = claimed.elsewhere;
      throw new DhtError(
        'name-taken',
        `the name ${name} belongs to the region ${region}, and this region has a repository of its own with it`,
        {
          repository: name,
          region,
          advice: 'an admin can rename or delete that here, with "git dht repo"',
        },
      );
    }
    await repository.queue.commitAnywhere(snapshot, (draft) => {
      if (draft.term === 0) draft.term = claimed;
    });
  }

  private async promote(
    repository: Repository,
    snapshot: Snapshot,
    changes: { term: number; epoch?: string },
  ): Promise<void> {
    const { meta, log } = this.dependencies;
    const [{ name }, { manifest }] = [repository, snapshot];
    const { pinned, needsSweep } = manifest;
    const promoted = { ...manifest, ...UNPLACED, pinned, needsSweep, ...changes };
    if (!(await repository.replace(snapshot, promoted))) return;
    log.info(
      { repository: name, from: manifest.home, version: manifest.version },
      'this region has become a home',
    );
    this.dependencies.onPromoted(name);
    await meta.transact({ expect: [], delete: [keyOf(REPLICAS, name)] });
  }
}

function isolated(repository: string, region: string): DhtError {
  const message = `the region ${region} has had no word from the root region since it started, so it cannot tell whether it is still the home of ${repository}`;
  const advice =
    'try again later; its operator can start it with --serve-isolated if nothing was moved by force';
  return new DhtError('region-isolated', message, { repository, region, advice });
}
