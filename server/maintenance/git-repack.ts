// Has `git pack-objects` search for better deltas, in a repository that is small enough for the node's memory.
import { createReadStream } from 'node:fs';
import { mkdtemp } from 'node:fs/promises';
import { setPriority } from 'node:os';
import { join } from 'node:path';
import { writeFirstRefs } from '../../platform/first-refs.ts';
import { removeFolder } from '../../platform/remove-folder.ts';
import { GitProcess } from '../../platform/spawn-git.ts';
import { Bitset } from '../../shared/bitset.ts';
import { printable } from '../../shared/bytes.ts';
import { DhtError, hasReason } from '../../shared/errors.ts';
import type { ObjectId } from '../../shared/git/object.ts';
import type { RefName } from '../../shared/git/ref-name.ts';
import { MIB } from '../limits.ts';
import { bytesIn, objectsIn } from '../odb/object-database.ts';
import type { PackRef } from '../odb/stored-pack.ts';
import { ingestInWorker } from '../push/ingest/in-worker.ts';
import type { Job } from '../repository/repository.ts';
import type { Snapshot } from '../repository/snapshot.ts';
import type { Workers } from '../worker/workers.ts';
import { thinPack } from './rewrite.ts';

/** Larger objects are mostly binaries, for which a search for deltas is slow and finds little. */
const MAX_AVERAGE_BYTES_TO_SEARCH = 16 * 1024;
/** Requests come first, but a busy node must still get its repacks done. */
const NICENESS = 4;
/** Nothing outlives the job, so nothing is synced. The other settings bound git's memory. */
const SETTINGS = [
  'core.fsync=none',
  'core.bigFileThreshold=8m',
  'core.deltaBaseCacheLimit=8m',
  'core.packedGitWindowSize=1m',
  'core.packedGitLimit=16m',
  'pack.deltaCacheSize=8m',
  'pack.windowMemory=16m',
  'pack.threads=1',
].flatMap((setting) => ['-c', setting]);
/** What git takes with those settings, beside its share of the pack's bytes, and for each object. */
const MIN_GIT_BYTES = 8 * MIB;
const MAX_GIT_BUFFER_BYTES = 48 * MIB;
const GIT_BYTES_PER_OBJECT = 300;

/** Whether git can search these packs for deltas soon enough, and within the memory of a job. */
export function suitsGit(packs: readonly PackRef[], { jobMemory }: Workers): boolean {
  const isQuick = bytesIn(packs) < objectsIn(packs) * MAX_AVERAGE_BYTES_TO_SEARCH;
  return isQuick && gitRepackBytes(packs) <= jobMemory.maxReservation;
}

function gitRepackBytes(packs: readonly PackRef[]): number {
  const buffers = Math.min(MAX_GIT_BUFFER_BYTES, 8 * bytesIn(packs));
  return MIN_GIT_BYTES + buffers + objectsIn(packs) * GIT_BYTES_PER_OBJECT;
}

/** Packs what `tips` reach. `kept` must hold at least those objects. */
export async function repackWithGit(
  workers: Workers,
  { progress, signal }: Job,
  snapshot: Snapshot,
  { tips, kept }: { tips: { name: RefName; id: ObjectId }[]; kept: Bitset },
): Promise<PackRef | undefined> {
  const { objectFormat, packs } = snapshot.manifest;
  const directory = await mkdtemp(join(workers.scratch, 'repack-'));
  try {
    const name = await workers.jobMemory.use(gitRepackBytes(packs), signal, async () => {
      await progress?.(`Reading ${kept.count()} objects\n`);
      const init = ['init', '--bare', '--template=', `--object-format=${objectFormat}`];
      await scratchGit(directory, init, { signal });
      const input = thinPack(workers, { snapshot, objects: kept, inEarlier: new Bitset(), signal });
      await scratchGit(directory, ['index-pack', '--stdin'], { input, signal });
      await writeFirstRefs(
        directory,
        tips.map(({ name, id }) => [name, id]),
        (args, input) => scratchGit(directory, args, { input, signal }),
      );

      await progress?.('Searching for deltas\n');
      const flags = ['--all', '--delta-base-offset', '--no-reuse-delta', '--quiet'];
      return scratchGit(directory, ['pack-objects', ...flags, 'cached'], { signal });
    });

    await progress?.('Checking and storing the cached pack\n');
    const input = createReadStream(join(directory, `cached-${name}.pack`));
    return await ingestInWorker(
      workers,
      snapshot.storage,
      { objectFormat, packs: [] },
      { input, signal },
    ).finally(() => input.destroy());
  } finally {
    await removeFolder(directory);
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
