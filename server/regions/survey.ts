// Asks every region what it has of a repository.
import { DhtError } from '../../shared/errors.ts';
import { decodeManifest, type Manifest } from '../repository/manifest.ts';
import type { Links } from './links.ts';

const DEFAULT_TIMEOUT_MS = 8000;

export interface RegionCopy {
  region: string;
  role: 'home' | 'replica' | 'copying' | 'none' | 'unknown';
  /** Why the region has not answered. */
  problem?: string;
  /** The region's own manifest. */
  manifest?: Manifest;
  bytes?: number;
  /** When a replica last matched its home, in Unix seconds. */
  confirmed?: number;
  /** The round trips from that region to the others, in milliseconds. */
  links?: Record<string, number>;
}

export function roleOf(manifest: Manifest | undefined): RegionCopy['role'] {
  if (!manifest) return 'none';
  return !manifest.home ? 'home' : manifest.homeRevision > 0 ? 'replica' : 'copying';
}

export function holds({ role }: RegionCopy): boolean {
  return role === 'home' || role === 'replica';
}

/** Without `regions`, it asks all that this node knows of, and its own. It does not wait for a region whose link is down. */
export function survey(
  links: Links,
  name: string,
  { regions = links.regions, timeoutMs = DEFAULT_TIMEOUT_MS } = {},
): Promise<RegionCopy[]> {
  return Promise.all(
    regions.map(async (region): Promise<RegionCopy> => {
      const timeout = new AbortController();
      const timer = setTimeout(() => timeout.abort(), timeoutMs);
      try {
        if (!links.reaches(region)) return { region, role: 'unknown', problem: links.problemWith(region) };
        const { copy } = await links.ask(region, { copy: { name } }, { signal: timeout.signal });
        const { manifest: encoded, bytes, confirmed, links: latencies } = copy!;
        const manifest = encoded.length > 0 ? decodeManifest(encoded, name) : undefined;
        return { region, role: roleOf(manifest), manifest, bytes, confirmed, links: latencies };
      } catch (error) {
        const { message, data } = DhtError.from(error);
        const problem = timeout.signal.aborted
          ? `timed out after ${timeoutMs / 1000} s`
          : (data?.problem ?? message);
        return { region, role: 'unknown', problem: String(problem) };
      } finally {
        clearTimeout(timer);
      }
    }),
  );
}
