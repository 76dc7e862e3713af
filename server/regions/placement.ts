// Where a repository is, as all regions tell it.
import { DhtError } from '../../shared/errors.ts';
import type { Stores } from '../backend/installation.ts';
import { encodeManifest } from '../repository/manifest.ts';
import type { Repositories } from '../repository/repository.ts';
import type { Snapshot } from '../repository/snapshot.ts';
import { hintOf } from './home-search.ts';
import type { Links } from './links.ts';
import { newestHint, type Hint } from './records.ts';
import type { Replicas } from './replicas.ts';
import type { Root } from './root.ts';
import type { SharedState } from './shared-state.ts';
import { roleOf, survey, type RegionCopy } from './survey.ts';

/** A report does not wait for a region until its link is given up. */
const TIMEOUT_MS = 2500;

interface Dependencies extends Pick<Stores, 'chunks'> {
  repositories: Repositories;
  links: Links;
  root: Root;
  state: SharedState;
  replicas: Replicas;
}

/** wire.proto explains the fields. */
export interface Placement {
  home: string;
  regions: (Omit<RegionCopy, 'manifest'> & {
    pinned: boolean;
    root: boolean;
    answering: boolean;
    cursor?: Snapshot['cursor'];
    lag?: number;
    latencyMs?: number;
  })[];
}

/** Answers the calls of `survey`. */
export function serveCopies({ repositories, chunks, links, replicas }: Dependencies): void {
  links.handle('copy', async ({ name }, call) => {
    const { repository, snapshot } = await repositories.find(name);
    const manifest = snapshot?.manifest;
    let bytes = manifest?.packs.reduce((sum, pack) => sum + pack.bytes, 0) ?? 0;
    if (roleOf(manifest) === 'copying')
      for await (const { size } of chunks.list(`${repository.knownId}/`)) bytes += size;
    const confirmed = manifest?.home ? Math.floor((await replicas.confirmedMs(name)) / 1000) : 0;
    await call.reply({
      copy: { manifest: manifest && encodeManifest(manifest), bytes, confirmed, links: links.latencies },
    });
  });
}

/** The home that the regions' answers lead to. If none has a copy, it is the one that the root has, unless that answers. */
export async function homeIn(
  { root, state, links }: Pick<Dependencies, 'root' | 'state' | 'links'>,
  name: string,
  copies: RegionCopy[],
): Promise<Hint | undefined> {
  const known = newestHint(...copies.map(hintOf));
  if (known && copies.some(({ region, role }) => region === known.region && role === 'home'))
    return newestHint(known, state.fences.get(name));
  const recorded = links.reaches(root.region) ? await root.findHome(name).catch(() => undefined) : undefined;
  const isDeleted = copies.some(({ region, role }) => region === recorded?.region && role === 'none');
  return newestHint(known, known || !isDeleted ? recorded : undefined);
}

export async function findPlacement(dependencies: Dependencies, name: string): Promise<Placement> {
  const { links, root } = dependencies;
  const copies = await survey(links, name, { timeoutMs: TIMEOUT_MS });
  const home = (await homeIn(dependencies, name, copies))?.region ?? '';
  const atHome = copies.find(({ region, role }) => region === home && role === 'home')?.manifest;
  const manifests = copies.flatMap(({ manifest }) => manifest ?? []);
  const { pinned = [] } =
    atHome ?? manifests.sort((a, b) => b.term - a.term || b.homeRevision - a.homeRevision).at(0) ?? {};
  for (const region of new Set([home, ...pinned]))
    if (region && !copies.some((copy) => copy.region === region))
      copies.push({ region, role: 'unknown', problem: links.problemWith(region) });

  const latencies = new Map([...Object.entries(links.latencies), [links.region, 0]]);
  const regions = copies.map(({ manifest, ...copy }) => {
    const { region, role, problem } = copy;
    const cursor =
      manifest && role !== 'copying' ? { epoch: manifest.epoch, version: manifest.version } : undefined;
    const isComparable = atHome && manifest?.home && manifest.epoch === atHome.epoch;
    return {
      ...copy,
      role: region === home && role === 'unknown' ? 'home' : role,
      pinned: pinned.includes(region),
      root: region === root.region,
      answering: region === links.region,
      cursor,
      lag: isComparable ? Math.max(0, atHome.version - manifest.version) : undefined,
      latencyMs: problem ? undefined : latencies.get(region),
    } as const;
  });
  return { home, regions: regions.sort((a, b) => a.region.localeCompare(b.region)) };
}

/** Refuses a region that a user has named, unless this node reaches it. */
export async function requireRegion(links: Links, region: string): Promise<void> {
  const known = links.regions.sort();
  if (known.includes(region)) return links.require(region);
  throw new DhtError('region-not-found', `there is no region ${JSON.stringify(region.slice(0, 80))}`, {
    region: region.slice(0, 80),
    advice: `choose one of ${known.join(', ')}`,
  });
}
