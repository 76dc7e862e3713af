import { TimeSlice } from '../../shared/async/time-slice.ts';
import type { Pieces } from '../../shared/bytes.ts';
import { DhtError } from '../../shared/errors.ts';
import type { ObjectId } from '../../shared/git/object.ts';
import { BRANCHES, TAGS, type RefName } from '../../shared/git/ref-name.ts';
import { StoredPack, STREAMED_BYTES } from '../odb/stored-pack.ts';
import type { Snapshot } from '../repository/snapshot.ts';
import { allCommits, countWholePacks, knownCommits } from './reachability.ts';

/** This bounds the time of one request for part of an index. */
const MAX_INDEX_RECORDS = 65_536;

/** A pack that holds exactly what its tips reach. docs/cached-packs.md describes how agents download it. */
interface CachedPack {
  name: string;
  version: string;
  tips: Buffer[];
  objects: number;
  deltas: number;
  bytes: number;
  chunkSizes: number[];
  checksum: Uint8Array;
  created: number;
  bitmaps: number;
  /** The branches and tags reach all of the pack. */
  servesClones: boolean;
}

type ClonedRef = { name: RefName; id: ObjectId; peeled?: ObjectId };

export interface PackList {
  packs: number;
  bytes: number;
  cached?: CachedPack[];
}

/** The branches and tags, which are what a clone asks for. */
export async function clonedRefs(snapshot: Snapshot): Promise<ClonedRef[]> {
  const refs = await snapshot.refs();
  return [...refs.scan(BRANCHES), ...refs.scan(TAGS)].flatMap(({ name, value }) =>
    value.kind === 'id' ? [{ name, id: value.id, peeled: value.peeled }] : [],
  );
}

/** The first pack links to no other, so it is the cached pack, whether a push or a repack made it. */
export async function listPacks(snapshot: Snapshot, signal: AbortSignal): Promise<PackList> {
  const { packs } = snapshot.manifest;
  const totals = { packs: packs.length, bytes: packs.reduce((sum, pack) => sum + pack.bytes, 0) };
  const objects = await snapshot.objects();
  if (packs.length === 0) return totals;

  const refs = await clonedRefs(snapshot);
  const tips = await knownCommits(
    objects,
    refs.map(({ id, peeled }) => peeled ?? id),
  );
  const wanted = await allCommits(objects, tips, new TimeSlice(signal));
  for (const { id } of refs) wanted.add(objects.require(id));
  const { index, ref } = objects.packs[0];
  const cached = {
    ...index.names,
    tips: [...index.tips].map((tip) => index.rawId(tip)),
    objects: index.objects,
    deltas: index.deltas,
    bytes: ref.bytes,
    chunkSizes: index.chunks.map((chunk) => chunk.bytes),
    checksum: index.checksum,
    created: ref.created,
    bitmaps: objects.bitmaps?.count ?? 0,
    servesClones: countWholePacks(objects, (tip) => wanted.has(tip)) > 0,
  };
  return { ...totals, cached: [cached] };
}

/** Opens the cached pack of this version, which may be one that was replaced recently. */
async function openCachedPack(snapshot: Snapshot, version: string): Promise<StoredPack> {
  const { packs, retired } = snapshot.manifest;
  for (const ref of [...packs.slice(0, 1), ...retired]) {
    const pack = await StoredPack.open(snapshot.storage, ref, snapshot.hash);
    if (pack.index.names.version === version) return pack;
  }
  throw new DhtError('pack-not-found', 'that cached pack has been replaced; list the packs again');
}

/** One chunk's data, and with `withStarts` where each of its entries starts. */
export async function openCachedChunk(
  snapshot: Snapshot,
  { packVersion, ordinal, entries: withStarts }: { packVersion: string; ordinal: number; entries: boolean },
): Promise<{ data: Pieces; starts?: Buffer }> {
  const pack = await openCachedPack(snapshot, packVersion);
  const { length } = pack.index.chunks;
  if (ordinal < length)
    return {
      data: pack.stream([ordinal]),
      starts: withStarts ? (await pack.chunk(ordinal)).starts() : undefined,
    };
  const message = `the pack has ${length} chunks, and none numbered ${ordinal}`;
  throw new DhtError('invalid-argument', message, { chunks: length, ordinal });
}

/** Yields `count` of a cached pack's sorted ids, each with its ordinal. */
export async function* readCachedIndex(
  snapshot: Snapshot,
  { packVersion, start, count }: { packVersion: string; start: number; count: number },
): AsyncGenerator<Buffer> {
  const { index } = await openCachedPack(snapshot, packVersion);
  const { objects } = index;
  if (count > MAX_INDEX_RECORDS || start + count > objects) {
    const problem = `cannot send ${count} ids from number ${start} on: the pack has ${objects}`;
    const message = `${problem}, and one request gets at most ${MAX_INDEX_RECORDS}`;
    throw new DhtError('invalid-argument', message, { objects, start, count });
  }
  const perPiece = Math.floor(STREAMED_BYTES / (snapshot.hash.length + 4));
  for (let done = 0; done < count; done += perPiece)
    yield index.sortedRecords(start + done, Math.min(perPiece, count - done));
}
