import { createReadStream } from 'node:fs';
import { mkdtemp, readFile, rm, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { Bitset } from '../../shared/bitset.ts';
import { hasCode } from '../../shared/errors.ts';
import { TimeSlice } from '../../shared/async/time-slice.ts';
import { assemblePack } from '../fetch/assemble.ts';
import { clonedRefs, listPacks } from '../fetch/cached-packs.ts';
import type { Snapshot } from '../repository/snapshot.ts';
import type { PackRef } from '../odb/stored-pack.ts';
import type { Job } from './job.ts';
import { scratchGit } from './scratch-git.ts';

/** Fewer objects than this are quick to walk and to send without a cached pack. */
const WORTH_PACKING = 1000;
const STALE_SHARE = 0.05;
/** A branch that is forced all day must not keep a node repacking. */
const REPACK_GAP_SECONDS = 3600;
/** Up to this many objects, all deltas are searched for afresh. */
const SEARCHED_AFRESH = 100_000;
/** Unless they take more than this each, as binaries do, for which the search is slow and finds little. */
const SEARCHED_BYTES = 16 * 1024;

/** Whether the cached pack lacks bitmaps or much of the repository, or can no longer serve a clone. */
export async function isStale(snapshot: Snapshot, signal: AbortSignal): Promise<boolean> {
  const { packs } = snapshot.manifest;
  if (objectsIn(packs) < WORTH_PACKING || (await clonedRefs(snapshot)).length === 0) return false;
  const [cached] = packs;
  const newer = objectsIn(packs.filter(({ version }) => version > cached.version));
  if (newer >= Math.max(WORTH_PACKING, cached.objects * STALE_SHARE)) return true;
  if (!cached.bitmaps) return (await snapshot.objects()).packs[0].index.times.length > 0;
  if (Date.now() / 1000 - cached.created < REPACK_GAP_SECONDS) return false;
  return !(await listPacks(snapshot, signal)).cached?.[0].servesClones;
}

/** Has git pack what the branches and tags reach, with bitmaps. `kept` holds at least that. */
export async function buildCachedPack(
  job: Job,
  snapshot: Snapshot,
  kept: Bitset,
): Promise<PackRef | undefined> {
  const { repository, progress, signal } = job;
  const { workers } = repository.services;
  const tips = await clonedRefs(snapshot);
  if (tips.length === 0) return undefined;
  const { objectFormat } = snapshot.manifest;
  const directory = await mkdtemp(join(workers.scratch, 'repack-'));
  try {
    await progress?.(`Reading ${kept.count()} objects\n`);
    const init = ['init', '--bare', '--template=', `--object-format=${objectFormat}`];
    await scratchGit(directory, init, { signal });
    await fill(directory, snapshot, kept, signal);
    const packedRefs = tips.map(({ name, id }) => `${id} ${name}\n`).join('');
    await writeFile(join(directory, 'packed-refs'), packedRefs, 'latin1');

    await progress?.('Searching for deltas and building bitmaps\n');
    const flags = ['--all', '--write-bitmap-index', '--delta-base-offset', '--window-memory=256m', '--quiet'];
    if (isQuickToSearch(snapshot.manifest.packs)) flags.push('--no-reuse-delta');
    const name = await scratchGit(directory, ['pack-objects', ...flags, 'cached'], { signal });
    const file = join(directory, `cached-${name}`);

    await progress?.('Checking and storing the cached pack\n');
    const bitmapFile = await readFile(`${file}.bitmap`).catch((error: unknown) => {
      // Tags of blobs alone give no bitmaps.
      if (hasCode(error, 'ENOENT')) return undefined;
      throw error;
    });
    const packFile = createReadStream(`${file}.pack`);
    const io = { blobs: snapshot.storage.blobs, input: packFile, signal };
    return await workers
      .run('ingest', { objectFormat, packs: [], bitmapFile }, io)
      .finally(() => packFile.destroy());
  } finally {
    await rm(directory, { recursive: true, force: true });
  }
}

function isQuickToSearch(packs: readonly PackRef[]): boolean {
  const bytes = packs.reduce((sum, pack) => sum + pack.bytes, 0);
  return objectsIn(packs) <= SEARCHED_AFRESH && bytes < objectsIn(packs) * SEARCHED_BYTES;
}

function objectsIn(packs: readonly PackRef[]): number {
  return packs.reduce((sum, { objects }) => sum + objects, 0);
}

/**
 * Git does not try as deltas two objects that one pack holds whole. In a large repository, whose old deltas
 * are reused, the objects that came by later pushes are therefore given to it loose.
 */
async function fill(directory: string, snapshot: Snapshot, kept: Bitset, signal: AbortSignal): Promise<void> {
  const objects = await snapshot.objects();
  const feed = (args: string[], selected: Bitset, common: Bitset): Promise<string> => {
    const selection = { objects: selected, common, predecessors: new Map<number, number>() };
    const input = assemblePack(objects, selection, { thin: true, offsetDeltas: true }, new TimeSlice(signal));
    return scratchGit(directory, args, { input, signal });
  };
  const [old, pushed] = [new Bitset(objects.size), new Bitset(objects.size)];
  for (const position of kept) (position < objects.starts[1] ? old : pushed).add(position);
  const { packs } = snapshot.manifest;
  if (isQuickToSearch(packs) || !isQuickToSearch(packs.slice(1))) {
    await feed(['index-pack', '--stdin'], kept, new Bitset());
  } else {
    await feed(['index-pack', '--stdin'], old, new Bitset());
    await feed(['unpack-objects', '-q'], pushed, old);
  }
}
