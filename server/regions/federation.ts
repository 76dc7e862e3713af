// Builds a node's part in a federation. docs/regions.md describes what it does, and docs/regions-protocol.md how.
import type { KeyObject } from 'node:crypto';
import type { Logger } from 'pino';
import { Gauge, type Registry } from 'prom-client';
import { checkInstallation, type Stores } from '../backend/installation.ts';
import { Evictor } from '../cache/eviction.ts';
import { LfsStore } from '../lfs/store.ts';
import type { Limits } from '../limits.ts';
import type { MaintenanceJobs } from '../maintenance/jobs.ts';
import type { DeletedRepositoryCleaner, Sweeper } from '../maintenance/sweep.ts';
import type { Overlay, PeerSettings } from '../peers/overlay.ts';
import type { Problems } from '../repository/problems.ts';
import type { Job, Repositories } from '../repository/repository.ts';
import type { Workers } from '../worker/workers.ts';
import { evictableReplicas, requireDispensable } from './eviction.ts';
import { guardedStore } from './guarded-store.ts';
import { checkHomesInBackground } from './home-checks.ts';
import { HomeSearch } from './home-search.ts';
import { Homes } from './homes.ts';
import { joinStores } from './joining.ts';
import { Links } from './links.ts';
import { Moves } from './moves.ts';
import { findPlacement, serveCopies, type Placement } from './placement.ts';
import { servePromotions } from './promotion.ts';
import { RegionStoresCheck } from './region-stores.ts';
import { ReplicaLfs } from './replica-lfs.ts';
import { Replicas } from './replicas.ts';
import { Root, serveHomes } from './root.ts';
import type { RegionSettings } from './settings.ts';
import { SharedState, type AccessKeys } from './shared-state.ts';
import { serveReplicas, type SourceDependencies } from './source.ts';
import { ReplicaUpkeep } from './upkeep.ts';

/** A starting node takes no request for this long, unless it has reached another region. */
const FIRST_CONTACT_MS = 3000;

export interface FederationDependencies extends Stores, Pick<SourceDependencies, 'openMirroredLfs'> {
  repositories: Repositories;
  workers: Workers;
  problems: Problems;
  jobs: MaintenanceJobs;
  sweeper: Sweeper;
  cleaner: DeletedRepositoryCleaner;
  access: AccessKeys;
  registry: Registry;
  limits: Limits;
  log: Logger;
  stopping: AbortSignal;
}

/** `open` builds it, `connect` joins the network once the node has its key, and `follow` starts the background work. */
export class Federation {
  readonly links: Links;
  readonly root: Root;
  readonly homes: Homes;
  readonly search: HomeSearch;
  readonly replicas: Replicas;
  readonly replicaLfs: ReplicaLfs;
  readonly upkeep: ReplicaUpkeep;
  readonly moves: Moves;
  readonly placement: (name: string) => Promise<Placement>;
  overlay: Overlay | undefined;
  private readonly stores: RegionStoresCheck;
  private readonly state: SharedState;
  private readonly evictor: Evictor;

  static async open(
    peers: PeerSettings,
    settings: RegionSettings,
    dependencies: FederationDependencies,
  ): Promise<Federation> {
    const federation = new Federation(peers, settings, dependencies, await checkInstallation(dependencies));
    const generation = await joinStores(dependencies, peers, settings);
    Object.assign(federation.links.ownState, { installation: federation.root.installation, generation });
    await federation.stores.start();
    await federation.state.start();
    return federation;
  }

  private constructor(
    readonly peers: PeerSettings,
    readonly settings: RegionSettings,
    private readonly dependencies: FederationDependencies,
    installation: string,
  ) {
    const { meta, chunks, repositories, workers, limits, registry } = dependencies;
    const links = (this.links = new Links({ ...dependencies, region: peers.region }));
    const state = (this.state = new SharedState({ ...dependencies, links, peers }));
    const root = (this.root = new Root(links, peers.rootRegion, installation));
    const basic = { ...dependencies, ...settings, links, state, root };
    const stores = (this.stores = new RegionStoresCheck(basic));
    const onPromoted = (name: string): void => this.upkeep.check(name);
    const homes = (this.homes = new Homes({ ...basic, stores, onPromoted }));
    const search = (this.search = new HomeSearch({ ...basic, overlay: () => this.overlay }));
    const onRead = (name: string): void => this.overlay?.announce(name);
    const replicas = (this.replicas = new Replicas({
      ...basic,
      homes,
      search,
      onRead,
      onDownload: (bytes) => this.evictor.add(bytes),
      onInstalled: ({ name }) => this.upkeep.check(name),
      onLive: ({ name }) => this.upkeep.check(name),
    }));
    const deleting = guardedStore(meta, requireDispensable);
    const lfs = new LfsStore(dependencies, workers, limits);
    const replicaLfs = (this.replicaLfs = new ReplicaLfs({ ...basic, replicas, lfs, deleting }));
    const parts = { ...basic, homes, search, replicas, replicaLfs };
    this.moves = new Moves(parts);
    this.upkeep = new ReplicaUpkeep(parts);
    this.placement = (name) => findPlacement(parts, name);
    this.evictor = new Evictor(
      {
        ...dependencies,
        pins: repositories.pins,
        lfs: new LfsStore({ meta: deleting, chunks }, workers, limits),
      },
      evictableReplicas({ ...parts, onEvicted: (name) => this.overlay?.withdraw(name) }, settings.idleMs),
      settings.diskBytes,
    );
    if (peers.region === peers.rootRegion) serveHomes(meta, links, state);
    serveReplicas({ ...parts, lfs, onRead });
    serveCopies(parts);
    servePromotions(parts);
    addMetrics(registry, replicas);
  }

  /** `httpAddress` is the multiaddr at which agents reach the node, or empty. */
  async connect(key: KeyObject, httpAddress: string): Promise<Overlay> {
    const { meta, log } = this.dependencies;
    const overlay = (this.overlay = await this.peers.start({ key, httpAddress, meta, log }));
    this.links.start(overlay, this.root.region);
    await this.state.waitUntilCurrent(FIRST_CONTACT_MS);
    return overlay;
  }

  /** The node must be in its region's registry by now. */
  async follow(locator: string): Promise<void> {
    const { stopping } = this.dependencies;
    await Promise.all([this.replicas.followers.start(locator), this.moves.start()]);
    void this.evictor.run();
    const countSubscribersAsReaders = (): void => {
      for (const { subscribers, replica } of this.replicas.followers.all)
        if (subscribers > 0) replica.usage.touch();
    };
    const timer = setInterval(countSubscribersAsReaders, Math.min(60_000, this.settings.idleMs / 4)).unref();
    stopping.addEventListener('abort', () => clearInterval(timer));
    checkHomesInBackground({ ...this.dependencies, homes: this.homes, state: this.state });
  }

  /** The periodic round's work for one repository. `maintainHome` is what a node outside a federation does. */
  async maintain(job: Job, maintainHome: (job: Job) => Promise<void>): Promise<void> {
    const { repository, signal } = job;
    const snapshot = await repository.find().catch(() => undefined);
    if (!snapshot?.manifest.home) await maintainHome(job);
    if (!snapshot) return;
    const work = snapshot.manifest.home
      ? this.upkeep.runPeriodicJobs(job, snapshot)
      : this.moves.keepPinned(job, snapshot);
    await work.catch((err: unknown) => {
      signal.throwIfAborted();
      this.dependencies.log.warn({ err, repository: repository.name }, 'housekeeping failed');
    });
  }
}

function addMetrics(registry: Registry, { followers }: Replicas): void {
  const gauge: Gauge = new Gauge({
    name: 'git_dht_replicas',
    help: 'Replicas that this node follows, by whether their home answers.',
    labelNames: ['state'],
    registers: [registry],
    collect() {
      const live = followers.all.filter(({ isLive }) => isLive).length;
      gauge.set({ state: 'following' }, live);
      gauge.set({ state: 'disconnected' }, followers.all.length - live);
    },
  });
}
