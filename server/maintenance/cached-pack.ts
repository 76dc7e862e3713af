import { createReadStream } from 'node:fs';
import { mkdtemp, readFile } from 'node:fs/promises';
import { setPriority } from 'node:os';
import { join } from 'node:path';
import { writeFirstRefs } from '../../platform/first-refs.ts';
import { removeFolder } from '../../platform/remove-folder.ts';
import { GitProcess } from '../../platform/spawn-git.ts';
import { Bitset } from '../../shared/bitset.ts';
import { printable } from '../../shared/bytes.ts';
import { DhtError, hasReason, ignoring } from '../../shared/errors.ts';
import { BRANCHES } from '../../shared/git/ref-name.ts';
import { clonedRefs, listPacks } from '../fetch/cached-packs.ts';
import type { PackRef } from '../odb/stored-pack.ts';
import { ingestTask } from '../push/ingest/ingest.ts';
import type { Job } from '../repository/repository.ts';
import type { Snapshot } from '../repository/snapshot.ts';
import type { Workers } from '../worker/workers.ts';
import { thinPack } from './rewrite.ts';

/** Fewer objects than this are quick to walk and to send without a cached pack. */
const MIN_OBJECTS = 1000;
const STALE_SHARE = 0.05;
/** A branch that is forced all day must not keep a node repacking. */
const REPACK_GAP_SECONDS = 3600;
/** Up to this many objects, git searches for all deltas again instead of reusing them. */
const MAX_OBJECTS_TO_SEARCH = 100_000;
/** Larger objects are mostly binaries, for which that search is slow and finds little. */
const MAX_AVERAGE_BYTES_TO_SEARCH = 16 * 1024;
/** Requests come first, but a busy node must still get its repacks done. */
const NICENESS = 4;
/** Nothing outlives the job, so nothing is synced. A large file is streamed instead of being tried as a delta. */
const SETTINGS = ['-c', 'core.fsync=none', '-c', 'core.bigFileThreshold=64m'];

/** Whether the cached pack lacks bitmaps or much of the repository, or can no longer serve a clone. */
export async function isStale(snapshot: Snapshot, signal: AbortSignal): Promise<boolean> {
  const { packs } = snapshot.manifest;
  if (objectsIn(packs) < MIN_OBJECTS || (await clonedRefs(snapshot)).length === 0) return false;
  const [cached] = packs;
  const newer = objectsIn(packs.filter(({ version }) => version > cached.version));
  if (newer >= Math.max(MIN_OBJECTS, cached.objects * STALE_SHARE)) return true;
  if (!cached.bitmaps) return (await snapshot.objects()).packs[0].index.times.length > 0;
  if (Date.now() / 1000 - cached.created < REPACK_GAP_SECONDS) return false;
  return !(await listPacks(snapshot, signal)).cached?.[0].servesClones;
}

/** Has git pack what the branches and tags reach, with bitmaps. `kept` must hold at least those objects. */
export async function buildCachedPack(
  workers: Workers,
  { progress, signal }: Job,
  snapshot: Snapshot,
  kept: Bitset,
): Promise<PackRef | undefined> {
  const tips = await clonedRefs(snapshot);
  if (tips.length === 0) return undefined;
  const { objectFormat } = snapshot.manifest;
  const directory = await mkdtemp(join(workers.scratch, 'repack-'));
  try {
    await progress?.(`Reading ${kept.count()} objects\n`);
    const init = ['init', '--bare', '--template=', `--object-format=${objectFormat}`];
    await scratchGit(directory, init, { signal });
    await copyObjects(directory, snapshot, kept, signal);
    await writeFirstRefs(
      directory,
      tips.map(({ name, id }) => [name, id]),
      (args, input) => scratchGit(directory, args, { input, signal }),
    );

    await progress?.('Searching for deltas and building bitmaps\n');
    const flags = ['--all', '--write-bitmap-index', '--delta-base-offset', '--window-memory=256m', '--quiet'];
    if (isQuickToSearch(snapshot.manifest.packs)) flags.push('--no-reuse-delta');
    const name = await scratchGit(directory, ['pack-objects', ...flags, 'cached'], { signal });
    const file = join(directory, `cached-${name}`);

    await progress?.('Checking and storing the cached pack\n');
    const bitmapFile = await readFile(`${file}.bitmap`).catch(ignoring('ENOENT'));
    // Tags of blobs alone give no bitmaps.
    if (!bitmapFile && tips.some(({ name }) => name.startsWith(BRANCHES)))
      throw new DhtError(
        'git-failed',
        'git pack-objects wrote no bitmaps on the node; check its version of git',
      );
    const packFile = createReadStream(`${file}.pack`);
    const io = { files: snapshot.storage.files, input: packFile, signal };
    return await workers
      .run(ingestTask, { objectFormat, packs: [], bitmapFile }, io)
      .finally(() => packFile.destroy());
  } finally {
    await removeFolder(directory);
  }
}

function isQuickToSearch(packs: readonly PackRef[]): boolean {
  const bytes = packs.reduce((sum, pack) => sum + pack.bytes, 0);
  return objectsIn(packs) <= MAX_OBJECTS_TO_SEARCH && bytes < objectsIn(packs) * MAX_AVERAGE_BYTES_TO_SEARCH;
}

function objectsIn(packs: readonly PackRef[]): number {
  return packs.reduce((sum, { objects }) => sum + objects, 0);
}

/**
 * Copies the objects into the scratch repository. Git tries no delta between two objects that one pack holds whole.
 * In a large repository, whose old deltas are reused, the objects of later pushes are therefore unpacked.
 */
async function copyObjects(
  directory: string,
  snapshot: Snapshot,
  kept: Bitset,
  signal: AbortSignal,
): Promise<void> {
  const objects = await snapshot.objects();
  const feed = (args: string[], selected: Bitset, common: Bitset): Promise<string> =>
    scratchGit(directory, args, { input: thinPack(objects, selected, common, signal), signal });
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

/** Runs git in a scratch repository, without the operator's configuration, and returns its output. */
async function scratchGit(
  directory: string,
  args: string[],
  io: { input?: Buffer | AsyncIterable<Buffer>; signal: AbortSignal },
): Promise<string> {
  const { PATH, SystemRoot } = process.env;
  const isolation = { HOME: directory, GIT_DIR: directory, GIT_CONFIG_NOSYSTEM: '1' };
  const env = { PATH, SystemRoot, ...isolation, LC_ALL: 'C' };
  const git = new GitProcess([...SETTINGS, ...args], { cwd: directory, env, ...io, maxStderr: 500 });
  try {
    if (git.child.pid) setPriority(git.child.pid, NICENESS);
  } catch {
    // Git has ended already, or runs at the node's own priority.
  }
  const { status, stdout, stderr } = await git.result().catch((error: unknown) => {
    io.signal.throwIfAborted();
    if (!hasReason(error, 'git-not-found')) throw error;
    throw new DhtError('git-required', "a repack needs git on the node's PATH; install it there");
  });
  if (status === 0) return stdout.toString().trim();
  throw new DhtError('git-failed', `git ${args[0]} failed on the node: ${printable(stderr.trim())}`);
}
