// Decides when the cached pack is rebuilt and what it holds, and builds it.
import { Bitset } from '../../shared/bitset.ts';
import { DhtError } from '../../shared/errors.ts';
import type { ObjectId } from '../../shared/git/object.ts';
import { TAGS, type RefName } from '../../shared/git/ref-name.ts';
import { clonedRefs, listPacks } from '../fetch/cached-packs.ts';
import { MIB } from '../limits.ts';
import { cachedFiles } from '../odb/caches.ts';
import { bytesIn, objectsIn } from '../odb/object-database.ts';
import type { PackRef } from '../odb/stored-pack.ts';
import type { Job } from '../repository/repository.ts';
import type { Snapshot } from '../repository/snapshot.ts';
import { buildBitmaps } from './bitmaps.ts';
import { findCheckout } from './checkout.ts';
import { repackWithGit, suitsGit } from './git-repack.ts';
import { MIN_OBJECTS, WALK_JOB_BYTES, type MaintenanceContext, type Policy } from './policy.ts';
import { markTask } from './retention.ts';
import { rewritePack } from './rewrite.ts';

/** A cached pack of more bytes is large, however few objects it has. */
const LARGE_BYTES = 256 * MIB;
/** The cached pack is stale once pushes have added this share of its objects. */
const STALE_SHARE = 0.05;
const LARGE_STALE_SHARE = 0.25;
/** A branch that is forced all day must not keep a node repacking. */
const REPACK_GAP_SECONDS = 3600;

export function isLarge(packs: readonly PackRef[], { largeObjects }: Policy): boolean {
  return objectsIn(packs) > largeObjects || bytesIn(packs) > LARGE_BYTES;
}

/**
 * Whether the cached pack lacks much of the repository, or can no longer serve a clone. A pack that is as it was pushed
 * is also stale if it is small, or slow for shallow clones.
 */
export async function isStale(
  snapshot: Snapshot,
  { policy, workers }: MaintenanceContext,
  signal: AbortSignal,
): Promise<boolean> {
  const { packs } = snapshot.manifest;
  if (objectsIn(packs) < MIN_OBJECTS || (await clonedRefs(snapshot)).length === 0) return false;
  const [cached] = packs;
  const newer = objectsIn(packs.filter(({ version }) => version > cached.version));
  if (
    newer >=
    Math.max(MIN_OBJECTS, cached.objects * (isLarge([cached], policy) ? LARGE_STALE_SHARE : STALE_SHARE))
  )
    return true;
  const isAsPushed = packs.every(({ bitmaps }) => !bitmaps);
  if (isAsPushed && !isLarge([cached], policy)) return (await snapshot.objects()).packs[0].index.commits > 0;
  if (!isAsPushed && Date.now() / 1000 - cached.created < REPACK_GAP_SECONDS) return false;
  if (!(await listPacks(snapshot, signal)).cached?.[0].servesClones) return true;
  const [tip] = await clonedTips(snapshot);
  return isAsPushed && (await findCheckout(workers, snapshot, tip.id, signal)).isBadlyStored;
}

type Tip = { name: RefName; id: ObjectId };

/** The branches and tags, with the default branch first. */
export async function clonedTips(snapshot: Snapshot): Promise<Tip[]> {
  const head = (await snapshot.refs()).get('HEAD')?.value;
  const isDefault = ({ name }: Tip): number => Number(head?.kind === 'symref' && head.target === name);
  return (await clonedRefs(snapshot)).sort((a, b) => isDefault(b) - isDefault(a));
}

/**
 * Builds a cached pack with bitmaps, and returns it with the positions that its objects have in the snapshot. `kept` must
 * hold at least what the branches and tags reach.
 */
export async function buildCachedPack(
  context: MaintenanceContext,
  job: Job,
  snapshot: Snapshot,
  kept: Bitset,
): Promise<{ pack: PackRef; objects: Bitset } | undefined> {
  const { workers, policy } = context;
  const { progress, signal } = job;
  const { tips, objects } = await chooseContent(context, snapshot, signal);
  if (tips.length === 0) return undefined;
  let pack;
  if (!isLarge(snapshot.manifest.packs, policy) && suitsGit(snapshot.manifest.packs, workers)) {
    pack = await repackWithGit(workers, job, snapshot, { tips, kept });
  } else {
    await progress?.(`Copying ${objects.count()} objects with their deltas to a new cached pack\n`);
    const selfContained = (await findCheckout(workers, snapshot, tips[0].id, signal)).objects;
    pack = await rewritePack(workers, {
      snapshot,
      objects,
      selfContained,
      earlier: [],
      inEarlier: new Bitset(),
      signal,
    });
  }
  if (pack?.objects !== objects.count())
    throw new DhtError(
      'internal-error',
      'the new cached pack is not what its tips reach, so the old packs were kept',
    );
  await progress?.('Building bitmaps\n');
  const bitmaps = await buildBitmaps(
    workers,
    snapshot,
    { packs: [pack], place: 0, tips: tips.map(({ id }) => id) },
    signal,
  );
  return { pack: { ...pack, bitmaps }, objects };
}

/**
 * Chooses the refs whose history the cached pack is to hold. Other branches are rebased and deleted every day, which
 * would make the pack stale. So a large one holds only the default branch and the tags, if those reach most objects.
 */
async function chooseContent(
  { workers, policy }: MaintenanceContext,
  snapshot: Snapshot,
  signal: AbortSignal,
): Promise<{ tips: Tip[]; objects: Bitset }> {
  const { objectFormat, packs } = snapshot.manifest;
  const io = { files: cachedFiles(snapshot.storage), signal, bytes: WALK_JOB_BYTES };
  async function reachedBy(tips: Tip[]): Promise<{ tips: Tip[]; objects: Bitset }> {
    const marks = await workers.run(
      markTask,
      { objectFormat, packs, from: { ids: tips.map(({ id }) => id) } },
      io,
    );
    return { tips, objects: Bitset.revive(marks.reached) };
  }
  const all = await reachedBy(await clonedTips(snapshot));
  const lasting = all.tips.filter(({ name }, at) => at === 0 || name.startsWith(TAGS));
  if (!isLarge(packs, policy) || lasting.length === all.tips.length) return all;
  const some = await reachedBy(lasting);
  return some.objects.count() > all.objects.count() / 2 ? some : all;
}
