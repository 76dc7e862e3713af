// Turns a node's account of a repository's regions into the API's, and adds what the agent itself has measured.
import { ago, count } from '../../shared/format.ts';
import type { wire } from '../../shared/rpc/messages.ts';
import type { AgentPath, Placement, RegionCopy, RegionLink } from '../client/regions-api.ts';
import type { KnownNode } from '../remote/connection.ts';
import { lowestLatency } from '../remote/route.ts';

const ROLES: RegionCopy['role'][] = ['home', 'replica', 'copying', 'none', 'unknown'];
const MAX_REGIONS = 256;
/** A replica is a push or two behind while those arrive. More than this is reported as a problem. */
const MAX_LAG = 10;

export const rounded = (milliseconds: number): number => Math.round(milliseconds * 100) / 100;

const measured = (milliseconds: number | undefined): number | undefined =>
  Number.isFinite(milliseconds) ? rounded(milliseconds!) : undefined;

export function readPlacement({ home, regions: all }: wire.Placement, known: KnownNode[]): Placement {
  const regions = all.slice(0, MAX_REGIONS).sort((a, b) => (a.region < b.region ? -1 : 1));
  return {
    home: home || undefined,
    regions: regions.map((copy) => readCopy(copy, known)),
    links: readLinks(regions),
  };
}

function readCopy(copy: wire.RegionCopy, known: KnownNode[]): RegionCopy {
  const { region, problem, pinned, root, answering } = copy;
  const role = ROLES.find((each) => each === copy.role) ?? 'unknown';
  const nodes = known.filter((node) => node.region === region && !node.down);
  return {
    region,
    role,
    problem: problem || undefined,
    pinned,
    root,
    answering,
    version: copy.cursor?.version,
    lag: copy.lag ?? undefined,
    confirmedAt: copy.confirmed * 1000 || undefined,
    bytes: problem || role === 'none' || role === 'unknown' ? undefined : copy.bytes,
    latencyMs: measured(copy.latencyMs ?? undefined),
    agentLatencyMs: measured(lowestLatency(nodes)),
  };
}

/** Both ends measure a link, and the quicker measurement has the less noise. */
function readLinks(regions: wire.RegionCopy[]): RegionLink[] {
  const between = (from: wire.RegionCopy, to: wire.RegionCopy): number =>
    Object.hasOwn(from.links, to.region) ? from.links[to.region] : Infinity;
  return regions.flatMap((from, at) =>
    regions.slice(at + 1).flatMap((to) => {
      const latencyMs = measured(Math.min(between(from, to), between(to, from)));
      return latencyMs === undefined ? [] : { from: from.region, to: to.region, latencyMs };
    }),
  );
}

/** `node` is the one that has reported `placement`. */
export function pathThrough(
  node: Pick<AgentPath, 'node' | 'latencyMs' | 'lan'>,
  { home, regions }: Placement,
): AgentPath | undefined {
  const region = regions.find(({ answering }) => answering)?.region;
  if (region === undefined) return undefined;
  const far = regions.find((copy) => copy.region === home && !copy.answering && !copy.problem);
  return { ...node, region, home, homeLatencyMs: far?.latencyMs };
}

/** Whether the answering region cannot tell if its copy is current. */
export function isCutOffFromHome({ home, regions }: Placement): boolean {
  const own = regions.find(({ answering }) => answering);
  if (!own || own.role === 'home' || own.role === 'none') return false;
  return !regions.some(({ region, problem }) => region === home && !problem);
}

/** One or more sentences for each region that has something wrong. */
export function regionProblems({ regions }: Placement): string[] {
  return regions.flatMap(({ region, role, problem, pinned, lag = 0, confirmedAt }) => {
    if (problem && role === 'home')
      return `The home region ${region} is out of reach (${problem}), so pushes fail, and reads fail or may be stale. If it is lost for good, an admin can run "git dht repo move --force".`;
    if (problem) return `The region ${region} is out of reach (${problem}).`;
    if (pinned && role === 'none') return `The repository is pinned to ${region}, which has no copy yet.`;
    if (role !== 'replica' || lag <= MAX_LAG) return [];
    const age = confirmedAt ? `, and last matched it ${ago(confirmedAt)}` : '';
    return `The replica in ${region} is ${count(lag, 'version')} behind its home${age}, so reads there are slower.`;
  });
}
