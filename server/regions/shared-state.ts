import { EventEmitter, once } from 'node:events';
import type { Logger } from 'pino';
import { coalesce } from '../../shared/async/coalesce.ts';
import { DhtError } from '../../shared/errors.ts';
import {
  KEYS_PER_TRANSACTION,
  type Entry,
  type MetadataStore,
  type Transaction,
} from '../backend/metadata-store.ts';
import { decodeEntry, encodeRecord, stored } from '../backend/records.ts';
import type { PeerSettings } from '../peers/overlay.ts';
import type { peer, PeerCall } from './calls.ts';
import type { Links } from './links.ts';
import { FEDERATION_KEY, FENCED_KEY, FENCES, nameIn, REGION_STORES } from './records.ts';

const RETRY_MS = 1000;

/** Where the service layer keeps credentials. `mark` is rewritten with each change to them. */
export interface AccessKeys {
  prefixes: readonly string[];
  mark: { key: string; value: Uint8Array };
}

export type Fence = Pick<stored.Fence, 'region' | 'term' | 'version'>;
export type RegionStores = Pick<stored.RegionStores, 'installation' | 'generation'>;
type State = Omit<stored.Federation.$Properties, 'format'> & Pick<stored.Federation, 'version' | 'applying'>;

interface Dependencies {
  meta: MetadataStore;
  links: Links;
  peers: PeerSettings;
  access: AccessKeys;
  log: Logger;
  stopping: AbortSignal;
}

/**
 * What the root decides for all regions: the tokens, keys and OIDC rules, the fences of forced moves, and each region's stores. The root gives
 * each change a higher version. A region copies a newer version from whichever region has it, and tells the others.
 * The stores must have joined before `start`.
 */
export class SharedState {
  /** By repository name. */
  fences = new Map<string, Fence>();
  /** By region. */
  regionStores = new Map<string, RegionStores>();
  /** `change` is emitted after the fences or `isCurrent` have been updated. */
  readonly events = new EventEmitter<{ change: [] }>().setMaxListeners(0);
  private readonly isRoot: boolean;
  private readonly prefixes: string[];
  /** The newest version that another region has reported, and that has not been copied yet. */
  private offer: { region: string; version: number } | undefined;
  private readonly pull = coalesce(() => this.copyOffer());
  /** Resolves when this node knows what its region's store has. */
  readonly reload = coalesce(() => this.load());

  constructor(private readonly dependencies: Dependencies) {
    const { peers, links, access } = dependencies;
    links.ownState.isCurrent = this.isRoot = peers.region === peers.rootRegion;
    this.prefixes = [...access.prefixes, FENCES, REGION_STORES];
    links.handle('state', (_, call) => this.send(call));
    links.handle('stateChanged', (state, call) => this.catchUp(call.region, state));
  }

  get version(): number {
    return this.dependencies.links.ownState.stateVersion;
  }

  /**
   * Whether this node knows of the fences that were made before it started. It does once it has the state of the root, or
   * of a node that does. Two regions that start together cannot assure each other.
   */
  get isCurrent(): boolean {
    return this.dependencies.links.ownState.isCurrent;
  }

  async start(): Promise<void> {
    const { meta, links, access, log, stopping } = this.dependencies;
    const reload = (): void =>
      void this.reload().catch(() => stopping.aborted || setTimeout(reload, RETRY_MS).unref());
    const keys = this.isRoot ? [access.mark.key, FENCED_KEY] : [FEDERATION_KEY];
    const watches = await Promise.all(keys.map((key) => meta.watch(key, reload)));
    stopping.addEventListener('abort', () => watches.forEach((watch) => void watch.close()));
    await this.reload();
    // The next ping repeats the version.
    links.events.on('state', (region, state) => {
      this.catchUp(region, state).catch((err: unknown) => {
        if (!stopping.aborted) log.warn({ err, region }, "the federation's access could not be copied");
      });
    });
  }

  /** Resolves when the state is current, or after `ms`. */
  async waitUntilCurrent(ms: number): Promise<void> {
    const signal = AbortSignal.timeout(ms);
    while (!this.isCurrent && !signal.aborted) await once(this.events, 'change', { signal }).catch(() => {});
  }

  /** Resolves when this region has at least the version that `region` has reported. */
  async catchUp(
    region: string,
    { stateVersion: version, isCurrent }: Pick<peer.Ping, 'stateVersion' | 'isCurrent'>,
  ): Promise<void> {
    if (this.isRoot || version === 0) return;
    if (version > this.version) {
      if (version >= (this.offer?.version ?? 0)) this.offer = { region, version };
      await this.pull();
    }
    if (this.isCurrent || !isCurrent || this.version < version) return;
    this.dependencies.links.ownState.isCurrent = true;
    this.events.emit('change');
  }

  /** Resolves when each region that this node reaches has this node's version, or has failed to copy it. */
  async publish(): Promise<void> {
    const { links } = this.dependencies;
    const request = { stateChanged: links.ownState };
    await Promise.allSettled(Object.keys(links.latencies).map((region) => links.ask(region, request)));
  }

  private async load(): Promise<void> {
    const { version } = this.isRoot ? await this.raiseVersion() : await this.read();
    if (version === this.version) return;
    const [fences, stores] = [await this.entries([FENCES]), await this.entries([REGION_STORES])];
    this.regionStores = new Map(
      stores.map((entry) => [nameIn(REGION_STORES, entry.key), decodeEntry(stored.RegionStores, entry)]),
    );
    this.fences = new Map(
      fences.map((entry) => [nameIn(FENCES, entry.key), decodeEntry(stored.Fence, entry)]),
    );
    this.dependencies.links.ownState.stateVersion = version;
    this.events.emit('change');
    void this.publish();
  }

  /** A version is at least the time, so that it also rises after the root has been restored from a backup. */
  private async raiseVersion(): Promise<State> {
    const { meta, access } = this.dependencies;
    for (;;) {
      const { revision, ...state } = await this.read();
      const marks = await Promise.all([access.mark.key, FENCED_KEY].map((key) => meta.get(key)));
      const sourceRevision = Math.max(...marks.map((mark) => mark?.revision ?? 0));
      if (state.version > 0 && state.sourceRevision === sourceRevision) return state;
      await this.write(revision, {
        ...state,
        sourceRevision,
        version: Math.max(state.version + 1, Date.now()),
      });
    }
  }

  private async send(call: PeerCall): Promise<void> {
    const { meta, access } = this.dependencies;
    if (this.isRoot) await this.reload();
    const before = await this.read();
    const entries = await this.entries(this.prefixes);
    const needsTokens = (await meta.get(access.mark.key)) !== undefined;
    // The root's entries may be newer than their version, since a higher one then follows.
    if (
      !this.isRoot &&
      (before.applying > before.version || (await this.read()).revision !== before.revision)
    )
      throw new DhtError('repository-busy', 'the region is copying the access itself; try again');
    await call.replyInPages(entries, (page) => ({ entries: page }));
    await call.reply({ state: { version: before.version, needsTokens } });
  }

  private async copyOffer(): Promise<void> {
    const { offer } = this;
    this.offer = undefined;
    if (!offer || offer.version <= this.version) return;
    const wanted = new Map<string, Uint8Array>();
    for await (const { entries, state } of this.dependencies.links.replies(offer.region, { state: {} })) {
      for (const { key, value } of entries)
        if (this.prefixes.some((prefix) => key.startsWith(prefix))) wanted.set(key, value);
      while (state && !(await this.apply(wanted, state.version, state.needsTokens)));
    }
    await this.reload();
  }

  /**
   * Makes the store's entries the wanted ones, deletions first. Each step expects the record that names the version, so
   * a node with an older version cannot undo a newer. Resolves to false if another node has come between.
   */
  private async apply(
    wanted: Map<string, Uint8Array>,
    version: number,
    needsTokens: boolean,
  ): Promise<boolean> {
    const { meta, access } = this.dependencies;
    const { revision: first, ...state } = await this.read();
    if (version <= state.version || version < state.applying) return true;
    const revision =
      state.applying === version ? first : await this.write(first, { ...state, applying: version });
    if (!revision) return false;
    const held = new Map((await this.entries(this.prefixes)).map((entry) => [entry.key, entry]));
    const changed = [
      ...[...held.keys()].filter((key) => !wanted.has(key)),
      ...[...wanted].filter(([key, value]) => !held.get(key)?.value.equals(value)).map(([key]) => key),
    ];
    const mark = needsTokens ? [access.mark] : [];
    do {
      const keys = changed.splice(0, KEYS_PER_TRANSACTION);
      const transaction: Transaction = {
        expect: [
          { key: FEDERATION_KEY, revision },
          ...keys.map((key) => ({ key, revision: held.get(key)?.revision ?? 0 })),
        ],
        put: [...keys.flatMap((key) => (wanted.has(key) ? [{ key, value: wanted.get(key)! }] : [])), ...mark],
        delete: keys.filter((key) => !wanted.has(key)),
      };
      if (!(await meta.transact(transaction))) return false;
    } while (changed.length > 0);
    return (await this.write(revision, { ...state, version, applying: version })) !== undefined;
  }

  private async read(): Promise<State & { revision: number }> {
    const entry = (await this.dependencies.meta.get(FEDERATION_KEY))!;
    const { region, rootRegion, version, applying, sourceRevision, generation } = decodeEntry(
      stored.Federation,
      entry,
    );
    return {
      region,
      rootRegion,
      version,
      applying,
      sourceRevision,
      generation,
      revision: entry.revision,
    };
  }

  private write(revision: number, state: State): Promise<number | undefined> {
    const put = [{ key: FEDERATION_KEY, value: encodeRecord(stored.Federation, state) }];
    return this.dependencies.meta.transact({ expect: [{ key: FEDERATION_KEY, revision }], put });
  }

  private async entries(prefixes: readonly string[]): Promise<Entry[]> {
    const entries = [];
    for (const prefix of prefixes)
      for await (const entry of this.dependencies.meta.scan(prefix)) entries.push(entry);
    return entries;
  }
}
