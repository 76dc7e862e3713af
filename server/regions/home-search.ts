import { setTimeout as sleep } from 'node:timers/promises';
import { LRUCache } from 'lru-cache';
import { DhtError, hasReason } from '../../shared/errors.ts';
import type { Overlay } from '../peers/overlay.ts';
import type { Links } from './links.ts';
import { newestHint, type Hint } from './records.ts';
import type { Root } from './root.ts';
import type { SharedState } from './shared-state.ts';
import { survey, type RegionCopy } from './survey.ts';

/** A hint may lead to a region that has moved the repository on, and so on. */
const MAX_HOPS = 8;
/** The root is asked if no holder has been found in this time, because a search for a name that nobody has takes longest. */
const HOLDER_SEARCH_MS = 400;
const HINTS = 10_000;
const HINT_MS = 60_000;

/** What a region says that is not a repository's home. */
export interface Elsewhere {
  elsewhere: Hint;
}

interface Dependencies {
  links: Links;
  root: Root;
  state: SharedState;
  overlay: () => Overlay | undefined;
}

/** Finds the home of a repository. Every source gives only hints; the home itself confirms that it is one. */
export class HomeSearch {
  private readonly hints = new LRUCache<string, Hint>({ max: HINTS, ttl: HINT_MS });

  constructor(private readonly dependencies: Dependencies) {}

  /** The newest hint that this node has without asking anyone. `stored` is that of the region's own replica. */
  knownHint(name: string, stored?: Hint): Hint | undefined {
    return newestHint(stored, this.hints.get(name), this.dependencies.state.fences.get(name));
  }

  /** Takes a hint from the home itself. */
  remember(name: string, { region, term }: Hint): void {
    this.hints.set(name, { region, term });
  }

  /** Calls `ask` with one hint after another, until it has reached the home. That may be this region. */
  async visit<T extends object>(
    name: string,
    stored: Hint | undefined,
    ask: (hint: Hint) => Promise<T | Elsewhere>,
  ): Promise<T> {
    let hint = this.knownHint(name, stored) ?? (await this.findHolder(name));
    for (let hop = 0; hop < MAX_HOPS; hop++) {
      const asked = hint;
      const answer = await ask(asked).catch(async (error: unknown) => {
        if (!hasReason(error, 'region-unreachable')) throw error;
        return { elsewhere: await this.findOther(name, asked, DhtError.from(error)) };
      });
      if (!('elsewhere' in answer)) {
        // A hint without a term names only a holder, or a region that nothing is known of.
        if (asked.term > 0) this.hints.set(name, asked, { noUpdateTTL: true });
        return answer;
      }
      this.hints.delete(name);
      hint = { region: answer.elsewhere.region, term: answer.elsewhere.term };
    }
    throw movingError(name);
  }

  /** A region that is said to hold the repository, or else this one, which then asks the root. */
  private async findHolder(name: string): Promise<Hint> {
    const { links, root, overlay } = this.dependencies;
    const own = { region: links.region, term: 0 };
    // The root's own metadata store has every home.
    if (root.region === links.region) return own;
    const search = new AbortController();
    const find = async (): Promise<Hint> => {
      for await (const { region } of overlay()?.findHolders(name, search.signal) ?? [])
        if (region !== links.region && links.reaches(region)) return { region, term: 0 };
      return own;
    };
    const found = await Promise.race([find().catch(() => own), sleep(HOLDER_SEARCH_MS, own, { ref: false })]);
    search.abort();
    return found;
  }

  /** The repository may have been moved since `failed` was its home. Throws if nobody knows of that. */
  private async findOther(name: string, failed: Hint, cause: DhtError): Promise<Hint> {
    const { links, root, state } = this.dependencies;
    const recorded = links.reaches(root.region) ? root.findHome(name).catch(() => undefined) : undefined;
    const hints: (Hint | undefined)[] = [await recorded, state.fences.get(name)];
    if (!hints[0]) hints.push(...(await survey(links, name)).map(hintOf));
    const newest = newestHint(...hints);
    if (newest && newest.region !== failed.region && newest.term > failed.term) return newest;
    throw homeUnreachable(name, failed.region, String(cause.data?.problem ?? cause.message));
  }
}

/** Where a region's copy says that the home is. */
export function hintOf({ region, manifest }: Pick<RegionCopy, 'region' | 'manifest'>): Hint | undefined {
  return manifest && { region: manifest.home || region, term: manifest.term };
}

export function homeUnreachable(repository: string, region: string, problem: string): DhtError {
  const message = `the home of ${repository}, the region ${region}, cannot be reached: ${problem}`;
  const advice =
    'try again later; if that region is lost for good, an admin can run "git dht repo move --force"';
  return new DhtError('home-unreachable', message, { repository, region, advice });
}

export function movingError(repository: string): DhtError {
  return new DhtError('home-moved', `the home of ${repository} is moving`, {
    repository,
    advice: 'nothing was changed, try again',
  });
}
