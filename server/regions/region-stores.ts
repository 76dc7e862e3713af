import type { Logger } from 'pino';
import { DhtError } from '../../shared/errors.ts';
import type { MetadataStore } from '../backend/metadata-store.ts';
import { decodeEntry, encodeRecord, stored } from '../backend/records.ts';
import type { Links } from './links.ts';
import { FENCED_KEY, REGION_STORES } from './records.ts';
import type { RegionStores, SharedState } from './shared-state.ts';

interface Dependencies {
  meta: MetadataStore;
  links: Links;
  state: SharedState;
  root: { region: string };
  log: Logger;
}

/**
 * A region is one pair of stores, which the root records. A second installation with the same region's certificate would be
 * a second home of its repositories, so no region links to one unless it has been declared to replace the first.
 */
export class RegionStoresCheck {
  /** Set while this node's own stores are refused. It then serves nothing. */
  refusal: DhtError | undefined;

  constructor(private readonly dependencies: Dependencies) {
    dependencies.links.guard = {
      admit: (region, stores) => this.admit(region, stores),
      onAnswer: (region, refusal) => this.onAnswer(region, refusal),
    };
  }

  /** The root checks its own stores, since its backup names those that it was made from. */
  async start(): Promise<void> {
    const { links, root } = this.dependencies;
    if (links.region === root.region) await this.record(links.region, links.ownState);
  }

  private async admit(region: string, given: RegionStores): Promise<void> {
    const { links, state, root } = this.dependencies;
    const known = state.regionStores.get(region);
    if (isRecorded(known, given)) return;
    requireReplacement(region, known, given);
    if (links.region === root.region) await this.record(region, given);
  }

  /** Any region may be the one that has the wrong stores. So only the root is believed, or one that knows of a replacement. */
  private onAnswer(region: string, refusal: DhtError | undefined): void {
    const { links, root, log } = this.dependencies;
    const isReplaced = Number(refusal?.data?.generation) > links.ownState.generation;
    if (region !== root.region && !isReplaced) return;
    if (refusal && !this.refusal) log.error({ problem: refusal.message }, 'the federation refuses this node');
    this.refusal = refusal;
  }

  private async record(region: string, { installation, generation }: RegionStores): Promise<void> {
    const { meta } = this.dependencies;
    const [key, given] = [REGION_STORES + region, { installation, generation }];
    for (;;) {
      const entry = await meta.get(key);
      const known = entry && decodeEntry(stored.RegionStores, entry);
      if (isRecorded(known, given)) return;
      requireReplacement(region, known, given);
      const put = [
        { key, value: encodeRecord(stored.RegionStores, given) },
        { key: FENCED_KEY, value: Buffer.alloc(0) },
      ];
      if (await meta.transact({ expect: [{ key, revision: entry?.revision ?? 0 }], put })) return;
    }
  }
}

function isRecorded(known: RegionStores | undefined, given: RegionStores): boolean {
  return known?.installation === given.installation && known.generation >= given.generation;
}

function requireReplacement(region: string, known: RegionStores | undefined, given: RegionStores): void {
  if (!known || given.generation > known.generation) return;
  throw new DhtError('store-mismatch', `the federation knows the region ${region} by other stores`, {
    region,
    generation: known.generation,
    advice:
      'all nodes of a region must share their stores; if the others are lost for good, start with --replace-stores',
  });
}
