import { createReadStream } from 'node:fs';
import { mkdtemp, readFile, rm, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { Bitset } from '../../shared/bitset.ts';
import { DhtError } from '../../shared/errors.ts';
import { Pace } from '../../shared/pace.ts';
import { assemblePack } from '../fetch/assemble.ts';
import { contentOf } from '../fetch/whole-packs.ts';
import { StoredPack, type PackRef } from '../storage/stored-pack.ts';
import { clonedRefs } from './cached-packs.ts';
import type { Repository } from './repository.ts';
import { replacePacks, rewritePack } from './rewrite.ts';
import { scratchGit } from './scratch-git.ts';
import type { Snapshot } from './snapshot.ts';

interface Repack {
  progress: (line: string) => Promise<void>;
  signal: AbortSignal;
}

/**
 * Replaces all packs by a cached pack of what the branches and tags reach, with bitmaps, and a second
 * pack of the rest. No object is dropped, so the ref history stays restorable.
 */
export function repack(repository: Repository, job: Repack): Promise<Snapshot> {
  return repository.housekeeping(async () => {
    const { signal } = job;
    const pace = new Pace(signal);
    const snapshot = await repository.snapshot();
    const objects = await snapshot.objects();
    const all = await contentOf(objects, 0, objects.packs.length, pace);
    const cached = await buildCachedPack(repository, snapshot, all, job);

    const { index } = await StoredPack.open(snapshot.storage, cached, snapshot.hash);
    const inEarlier = new Bitset(objects.size);
    for (let ordinal = 0; ordinal < index.objects; ordinal++) {
      inEarlier.add(objects.locate(index.rawId(ordinal), 0));
      if (ordinal % 1024 === 0 && pace.due) await pace.rest();
    }
    all.deleteAll(inEarlier);
    const others = all.count();
    if (others > 0) await job.progress(`Packing the ${others} objects that no branch or tag reaches\n`);
    const rest = await rewritePack(repository, {
      snapshot,
      objects: all,
      earlier: [cached],
      inEarlier,
      signal,
    });
    return replacePacks(repository, snapshot, 0, [cached, rest]);
  });
}

async function buildCachedPack(
  { services: { workers } }: Repository,
  snapshot: Snapshot,
  all: Bitset,
  { progress, signal }: Repack,
): Promise<PackRef> {
  const tips = await clonedRefs(snapshot);
  if (tips.length === 0)
    throw new DhtError('INVALID', 'the repository has no branch or tag to pack; push one first');
  const { objectFormat } = snapshot.manifest;
  const directory = await mkdtemp(join(workers.scratch, 'repack-'));
  try {
    await progress(`Reading ${all.count()} objects\n`);
    await scratchGit(directory, ['init', '--bare', '--template=', `--object-format=${objectFormat}`], {
      signal,
    });
    const selection = { objects: all, common: new Bitset(), predecessors: new Map<number, number>() };
    const input = assemblePack(
      await snapshot.objects(),
      selection,
      { thin: false, offsetDeltas: true },
      new Pace(signal),
    );
    await scratchGit(directory, ['index-pack', '--stdin'], { input, signal });
    const packedRefs = tips.map(({ name, id }) => `${id} ${name}\n`).join('');
    await writeFile(join(directory, 'packed-refs'), packedRefs, 'latin1');

    await progress('Searching for deltas and building bitmaps\n');
    const flags = ['--all', '--write-bitmap-index', '--delta-base-offset', '--window-memory=256m', '--quiet'];
    const file = join(
      directory,
      `cached-${await scratchGit(directory, ['pack-objects', ...flags, 'cached'], { signal })}`,
    );

    await progress('Checking and storing the cached pack\n');
    const task = { objectFormat, packs: [], bitmapFile: await readFile(`${file}.bitmap`) };
    const packFile = createReadStream(`${file}.pack`);
    const io = { blobs: snapshot.storage.blobs, input: packFile, signal };
    return (await workers.run('ingest', task, io).finally(() => packFile.destroy()))!;
  } finally {
    await rm(directory, { recursive: true, force: true });
  }
}
