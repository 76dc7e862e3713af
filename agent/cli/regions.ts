// The commands repo place and repo move, and the drawing of regions that they share with health.
import type { Command } from 'commander';
import { DhtError } from '../../shared/errors.ts';
import type { AgentPath, MoveResult, Placement, RegionCopy } from '../client/regions-api.ts';
import { copyFacts, copyRole } from '../commands/region-text.ts';
import { latency } from '../commands/status-text.ts';
import type { callClusterNow } from './cluster-call.ts';
import { print, printJson } from './output.ts';
import { scopeOf, TARGET_HELP } from './session.ts';

type Flags = Partial<Record<'none' | 'force' | 'json' | 'progress', boolean>>;

export function addRegions(repo: Command, callCluster: typeof callClusterNow): void {
  repo
    .command('place')
    .description('show which regions have a repository, or choose those that always keep a copy')
    .argument('<url>', TARGET_HELP)
    .argument('[region...]', 'these replace the regions that it was pinned to')
    .option('--none', 'unpin it, so that its replicas go when they are idle')
    .option('--json', 'print JSON')
    .option('--progress', 'show progress even without a terminal')
    .action(async (target: string, given: string[], { none, json, progress }: Flags) => {
      if (none && given.length > 0) throw new DhtError('invalid-argument', 'give either regions or --none');
      const regions = none || given.length > 0 ? given : undefined;
      const placement = await callCluster('placeRepository', { ...scopeOf(target), regions }, progress);
      if (json) printJson(placement);
      else
        print(
          placementHeading(placement.url, placement),
          ...placement.regions.map((copy) => `  ${copyLine(copy)}`),
        );
    });

  repo
    .command('move')
    .description('make another region the home of a repository, which decides its pushes')
    .argument('<url>', TARGET_HELP)
    .argument('<region>')
    .option(
      '--force',
      "the home is lost for good: promote the region's replica, which may lack the last pushes",
    )
    .option('--json', 'print JSON')
    .option('--progress', 'show progress even without a terminal')
    .action(async (target: string, region: string, { force, json, progress }: Flags) => {
      const moved = await callCluster('moveRepository', { ...scopeOf(target), region, force }, progress);
      if (json) printJson(moved);
      else print(moveLine(moved), ...moved.notes);
    });
}

function placementHeading(url: string, { home, regions }: Placement): string {
  const pinned = regions.filter((copy) => copy.pinned).map(({ region }) => region);
  if (home === undefined) return `${url}: no region that answers knows it`;
  // Only the home is sure to know the pins.
  const isKnown = pinned.length > 0 || regions.some(({ role, problem }) => role === 'home' && !problem);
  const pins = pinned.length > 0 ? `pinned to ${pinned.join(', ')}` : 'not pinned';
  return `${url}: home in ${home}${isKnown ? `, ${pins}` : ''}`;
}

function moveLine({ url, oldHome, home, version, forced }: MoveResult): string {
  const at = version === undefined ? '' : `, at version ${version}`;
  if (forced) return `Promoted the replica in ${home} to be the home of ${url}${at}.`;
  if (oldHome === home) return `The home of ${url} is ${home} already${at}.`;
  return `Moved the home of ${url} from ${oldHome} to ${home}${at}.`;
}

export function copyLine(copy: RegionCopy): string {
  return `region ${copy.region}: ${copyFacts(copy).join(', ')}${copy.problem ? ` (${copy.problem})` : ''}`;
}

/**
 * Draws the regions as the agent's node sees them, with a double line for the agent's path:
 *
 *     agent ==2.0 ms==> us (replica)
 *                       +==80 ms==> eu (home)
 *                       +--95 ms--- asia (no copy)
 */
export function drawRegions({ regions }: Placement, path: AgentPath): string[] {
  const own = regions.find(({ region }) => region === path.region);
  if (!own) return [];
  const label = (copy: RegionCopy): string => `${copy.region} (${copyRole(copy)})`;
  const distance = (milliseconds: number | undefined): string =>
    milliseconds === undefined ? '' : ` ${latency(milliseconds)} `;
  const start = `agent ==${distance(path.latencyMs)}==> `;
  const others = regions.filter((copy) => copy !== own);
  const width = Math.max(3, ...others.map(({ latencyMs }) => distance(latencyMs).length));
  const link = ({ region, problem, latencyMs }: RegionCopy): string => {
    if (problem) return `+--${' x '.padEnd(width, '-')}---`;
    return region === path.home
      ? `+==${distance(latencyMs).padEnd(width, '=')}==>`
      : `+--${distance(latencyMs).padEnd(width, '-')}---`;
  };
  const margin = ' '.repeat(start.length);
  return [start + label(own), ...others.map((copy) => `${margin}${link(copy)} ${label(copy)}`)];
}
