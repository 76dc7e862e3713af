import { randomInt } from 'node:crypto';
import { setTimeout } from 'node:timers/promises';
import { DhtError, hasCode } from '../../shared/errors.ts';
import { LOCKS, tryLock, type Lock } from '../backend/locks.ts';
import type { MetadataStore, Watch } from '../backend/metadata-store.ts';
import { damagedRecord } from '../backend/records.ts';
import { decodeManifest, encodeManifest, manifestKey, type Manifest } from './manifest.ts';
import { findName, RESERVED, reserveName, type NameEntry } from './name-index.ts';

const REMEMBERED_SWAPS = 32;
const SWAP_ATTEMPTS = 4;
const RETRY_MS = 50;
const TURNS = 'turn/';

interface Revision {
  manifest: Manifest;
  revision: number;
}

/**
 * Reads and swaps one repository's manifest in the metadata store. The swap is the only commit point. The name is
 * bound to an id at the first read or write, and the store is `stale` for good once that binding has changed.
 */
export class ManifestStore {
  /** The latest revision that this node has read or written. */
  newest: Revision | undefined;
  /** The repository was renamed or deleted. */
  stale = false;
  private named: NameEntry | undefined;

  constructor(
    private readonly meta: MetadataStore,
    private readonly name: string,
  ) {}

  get knownId(): string | undefined {
    return this.named?.id;
  }

  /** The repository's id, which is reserved if it has none. */
  async id(): Promise<string> {
    return (await this.reserved()).id;
  }

  async read(): Promise<Revision | undefined> {
    const known = this.named;
    const found = known ?? (await findName(this.meta, this.name));
    if (!found || this.stale) return undefined;
    const named = (this.named ??= found);
    const entry = await this.meta.get(manifestKey(named.id));
    if (!entry) {
      if (known && !(await this.isStillNamed(named))) this.stale = true;
      return undefined;
    }
    if (entry.revision === this.newest?.revision) return this.newest;
    const manifest = decodeManifest(entry.value, this.name);
    if (manifest.name === this.name) return this.remember({ manifest, revision: entry.revision });
    // A rename changes the name's entry and the manifest together, so opening the name again would not help.
    if (await this.isStillNamed(named)) throw damagedRecord(`the manifest of ${this.name}`);
    this.stale = true;
    return undefined;
  }

  /** Takes the lock for which other nodes' swaps give way, unless another node holds it. */
  async tryTakeTurn(): Promise<Lock | undefined> {
    return tryLock({
      meta: this.meta,
      name: TURNS + (await this.id()),
      signal: new AbortController().signal,
    });
  }

  /** Replaces `base`. Resolves to undefined if another writer did so first or, with `givesWay`, has taken its turn. */
  async swap(base: Revision, next: Manifest, givesWay: boolean): Promise<Revision | undefined> {
    const named = await this.reserved();
    const key = manifestKey(named.id);
    const token = randomInt(1, 2 ** 48);
    const manifest = { ...next, swaps: [...base.manifest.swaps, token].slice(-REMEMBERED_SWAPS) };
    const transaction = {
      // A first push also expects the name, or it could revive the id of a repository that was deleted meanwhile.
      expect: [
        { key, revision: base.revision },
        ...(base.revision === 0 ? [{ key: named.key, revision: named.revision }] : []),
      ],
      put: [{ key, value: encodeManifest(manifest) }],
      delete: base.revision === 0 ? [RESERVED + named.id] : [],
    };
    let failure: unknown;
    // A retry is safe, because the expected revision lets at most one attempt apply.
    for (let attempt = 0; attempt < SWAP_ATTEMPTS; attempt++) {
      try {
        // After an attempt with an unknown outcome, only a changed manifest shows that it cannot still apply.
        const turn = givesWay && attempt === 0 ? [{ key: LOCKS + TURNS + named.id, revision: 0 }] : [];
        const revision = await this.meta.transact({
          ...transaction,
          expect: [...transaction.expect, ...turn],
        });
        if (revision !== undefined) return this.remember({ manifest, revision });
        if (attempt === 0) return undefined;
        const now = await this.read();
        if (this.stale) break;
        const swaps = now?.manifest.swaps ?? [];
        if (swaps.includes(token)) return now;
        if (swaps.length < REMEMBERED_SWAPS || swaps.includes(base.manifest.swaps.at(-1) ?? 0))
          return undefined;
        break;
      } catch (error) {
        // A store that says it is full has answered, so this write cannot apply later.
        if (attempt === 0 && hasCode(error, 'LIMIT') && (await this.isAt(base))) throw error;
        failure = error;
        await setTimeout(RETRY_MS * 2 ** attempt * Math.random());
      }
    }
    // The swap may have been applied, or may still be, so the client must not be told that it was refused.
    const problem = `the metadata store did not confirm the update (${DhtError.from(failure).message})`;
    throw new DhtError('outcome-unknown', `${problem}; fetch to see whether it applied`, { cause: failure });
  }

  async watch(changed: () => void): Promise<Watch> {
    return this.meta.watch(manifestKey(await this.id()), changed);
  }

  private async isStillNamed({ revision }: NameEntry): Promise<boolean> {
    return (await findName(this.meta, this.name))?.revision === revision;
  }

  private isAt({ revision }: Revision): Promise<boolean> {
    return this.read().then(
      (now) => !this.stale && (now?.revision ?? 0) === revision,
      () => false,
    );
  }

  private async reserved(): Promise<NameEntry> {
    const named = this.named ?? (await reserveName(this.meta, this.name));
    return (this.named ??= named);
  }

  private remember(revision: Revision): Revision {
    if (revision.revision > (this.newest?.revision ?? 0)) this.newest = revision;
    return revision;
  }
}
