// The root region's record of each name's home, and the calls by which all regions read and change it.
import { DhtError, hasReason } from '../../shared/errors.ts';
import type { MetadataStore, Transaction } from '../backend/metadata-store.ts';
import { decodeEntry, encodeRecord, stored } from '../backend/records.ts';
import { Retries } from '../repository/retries.ts';
import type { peer, PeerRequest } from './calls.ts';
import type { Links } from './links.ts';
import { FENCED_KEY, FENCES, HOMES, keyOf, type Hint } from './records.ts';
import type { SharedState } from './shared-state.ts';

type Home = Pick<stored.Home, 'region' | 'term' | 'lastTerm' | 'installation'>;
type Change = { home: Home; put?: Transaction['put'] };

/** Asks the root on behalf of this region, whose stores have the id `installation`. */
export class Root {
  constructor(
    private readonly links: Links,
    readonly region: string,
    readonly installation: string,
  ) {}

  async findHome(name: string): Promise<peer.Home | undefined> {
    return (await this.ask({ findHome: { name } })).home ?? undefined;
  }

  /** Resolves to the name's home afterwards, which may be another region. `term` is that of a finished move, or 0. */
  async claim(name: string, term = 0): Promise<Hint> {
    return (await this.ask({ claim: { name, term, installation: this.installation } })).home!;
  }

  /** Resolves to a term that is higher than any that the name has had. */
  async reserveTerm(name: string, term: number): Promise<number> {
    return (await this.ask({ reserveTerm: { name, term, installation: this.installation } })).term;
  }

  /** Resolves to the version of the shared state that has the fence. */
  async fence(name: string, lost: Hint, version: number): Promise<number> {
    const fence = { name, lost: lost.region, term: lost.term, version, installation: this.installation };
    return (await this.ask({ fence })).state!.version;
  }

  private ask(request: PeerRequest): Promise<peer.PeerReply> {
    const { region } = this;
    return this.links.ask(region, request).catch((cause: unknown) => {
      if (!hasReason(cause, 'region-unreachable')) throw cause;
      const message = `the root region ${region}, which records the home of each repository, cannot be reached`;
      throw new DhtError('root-unreachable', message, { cause, region, advice: 'try again when it is back' });
    });
  }
}

/** Answers the calls of `Root`. Only the nodes of the root region do so. */
export function serveHomes(meta: MetadataStore, links: Links, state: SharedState): void {
  async function change(
    name: string,
    decide: (home: Home | undefined) => Change | undefined,
  ): Promise<Home | undefined> {
    const key = keyOf(HOMES, name);
    for (const retries = new Retries(); ; await retries.wait()) {
      const entry = await meta.get(key);
      const before = entry && decodeEntry(stored.Home, entry);
      const { home, put = [] } = decide(before) ?? {};
      if (!home) return before;
      const expect = [{ key, revision: entry?.revision ?? 0 }];
      if (await meta.transact({ expect, put: [{ key, value: encodeRecord(stored.Home, home) }, ...put] }))
        return home;
    }
  }

  links.handle('findHome', async ({ name }, call) =>
    call.reply({ home: await change(name, () => undefined) }),
  );

  links.handle('claim', async ({ name, term, installation }, call) => {
    const { region } = call;
    const home = await change(name, (known) => {
      const lastTerm = Math.max(known?.lastTerm ?? 0, term);
      if (term > (known?.term ?? 0)) return { home: { region, installation, term, lastTerm } };
      // A region whose stores were restored from a backup keeps its names, in a new term.
      const isFree = !known || (known.region === region && known.installation !== installation);
      return isFree
        ? { home: { region, installation, term: lastTerm + 1, lastTerm: lastTerm + 1 } }
        : undefined;
    });
    await call.reply({ home });
  });

  links.handle('reserveTerm', async ({ name, term, installation }, call) => {
    const home = await change(name, (known) => {
      if (known && known.term > term) throw otherHome(name, known);
      const lastTerm = Math.max(known?.lastTerm ?? 0, term) + 1;
      return { home: { region: call.region, installation, term, lastTerm } };
    });
    await call.reply({ term: home?.lastTerm });
  });

  links.handle('fence', async ({ name, lost, term: seen, version, installation }, call) => {
    const { region } = call;
    const home = await change(name, (known) => {
      if (known && known.term > seen && known.region !== lost) throw otherHome(name, known);
      const term = Math.max(known?.lastTerm ?? 0, seen) + 1;
      const put = [
        { key: keyOf(FENCES, name), value: encodeRecord(stored.Fence, { region, term, version }) },
        { key: FENCED_KEY, value: Buffer.alloc(0) },
      ];
      return { home: { region, installation, term, lastTerm: term }, put };
    });
    await state.reload();
    await state.publish();
    await call.reply({ home, state: { version: state.version } });
  });
}

function otherHome(repository: string, { region }: Home): DhtError {
  const message = `the home of ${repository} has moved to the region ${region} meanwhile`;
  return new DhtError('home-moved', message, {
    repository,
    region,
    advice: 'nothing was changed, try again',
  });
}
