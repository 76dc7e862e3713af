// Decides which region of a federation serves one repository to this agent.
import { hasReason } from '../../shared/errors.ts';
import type { wire } from '../../shared/rpc/messages.ts';
import { nearLimit } from './route.ts';

/** `stale`: the region serves the repository, but cannot reach its home. `failing`: it refuses to serve it. */
export type RegionFault = 'stale' | 'failing';

/** A region that the agent can reach. */
export interface Region {
  name: string;
  /** The round trip to its nearest node, or Infinity if none has been measured. */
  latencyMs: number;
}

const SEVERITIES = { stale: 1, failing: 2 };

/** Whether a region has refused a request, and changed nothing, because the home is out of reach or has just moved. */
export function lacksHome(error: unknown): boolean {
  return (['home-unreachable', 'region-isolated', 'home-moved'] as const).some((each) =>
    hasReason(error, each),
  );
}

/** Whether another region may serve a read that has failed so. Without a copy, a region needs the root to find the home. */
export function isRegionFailure(error: unknown): boolean {
  return (['home-unreachable', 'region-isolated', 'root-unreachable'] as const).some((each) =>
    hasReason(error, each),
  );
}

/**
 * What one connection knows of the regions: which hold its repository, and which have failed to serve it. A fault
 * lasts until the region gives a current answer, so the agent does not move back and forth while all have one.
 */
export class RegionChoice {
  private readonly holders = new Set<string>();
  private readonly faults = new Map<string, RegionFault>();

  /** A region that is not listed stays as it was, since the answering node may merely be cut off from it. */
  setHolders(regions: wire.RegionNodes.$Properties[]): void {
    for (const { name, holds } of regions) {
      if (holds) this.holders.add(name ?? '');
      else this.holders.delete(name ?? '');
    }
  }

  /** Records how a region has answered, and returns whether that is news. */
  setFault(region: string, fault: RegionFault | undefined): boolean {
    if (this.faults.get(region) === fault) return false;
    if (fault) this.faults.set(region, fault);
    else this.faults.delete(region);
    return true;
  }

  hasFault(region: string): boolean {
    return this.faults.has(region);
  }

  hasLesserFault(region: string, than: RegionFault): boolean {
    return this.severity(region) < SEVERITIES[than];
  }

  /**
   * Sorts regions, best first: current before stale before failing, then those with a copy, then by distance. The
   * region `inUse` keeps its place unless another is clearly nearer. It counts as having a copy, since reads make one.
   */
  rank<T extends Region>(regions: readonly T[], inUse: string | undefined): T[] {
    const hasCopy = ({ name }: Region): boolean =>
      name === inUse || this.holders.size === 0 || this.holders.has(name);
    const tier = (region: Region): number => 2 * this.severity(region.name) + (hasCopy(region) ? 0 : 1);
    const sorted = regions.toSorted((a, b) => tier(a) - tier(b) || a.latencyMs - b.latencyMs || 0);
    const kept = sorted.find(({ name }) => name === inUse);
    if (!kept || tier(kept) > tier(sorted[0]) || isClearlyNearer(sorted[0], kept)) return sorted;
    return [kept, ...sorted.filter((region) => region !== kept)];
  }

  /** The regions that would be better than `chosen` if they had a current copy, and so are worth a read. */
  worthReading<T extends Region>(regions: readonly T[], chosen: Region): T[] {
    if (this.faults.has(chosen.name)) return regions.filter(({ name }) => name !== chosen.name);
    if (this.holders.size === 0) return [];
    const nearer = regions
      .filter((region) => isClearlyNearer(region, chosen))
      .sort((a, b) => a.latencyMs - b.latencyMs);
    // One new replica is enough.
    const nearest = nearer.find(({ name }) => !this.faults.has(name));
    return nearer.filter(({ name }) => name === nearest?.name || this.faults.has(name));
  }

  private severity(region: string): number {
    const fault = this.faults.get(region);
    return fault ? SEVERITIES[fault] : 0;
  }
}

function isClearlyNearer(region: Region, than: Region): boolean {
  return Number.isFinite(than.latencyMs) && than.latencyMs > nearLimit(region.latencyMs);
}
