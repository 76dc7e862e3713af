import { stored } from '../../server/backend/records.ts';
import type { StoredPack } from '../../server/odb/stored-pack.ts';

/** A pack's index as the first release wrote it, in format 1. The release suite reads indexes that it really wrote. */
export function oldIndexOf({ index }: StoredPack, record: Uint8Array) {
  const { chunks, counts, deltas, checksum, layout } = stored.PackIndex.decode(record);
  const { length } = index.checksum;
  const list = (count: number, item: (at: number) => unknown) =>
    Array.from({ length: count }, (_, at) => item(at));
  const sorted = index.sortedRecords(0, index.objects);
  const ids = list(index.objects, (rank) =>
    sorted.subarray(rank * (length + 4), rank * (length + 4) + length),
  );
  const fanOut = Array(16).fill(0);
  for (const id of ids) fanOut[id[0] >> 4]++;
  const ofCommits = (read: string) => list(index.commits, (commit) => index[read](commit));
  const filter = index.readCommitFilter();
  const fields = {
    format: 1,
    chunks,
    counts,
    deltas,
    checksum,
    ids: Buffer.concat(ids),
    ordinals: list(index.objects, (rank) => sorted.readUInt32LE(rank * (length + 4) + length)),
    fanOut,
    objects: filter,
    commits: filter,
    times: ofCommits('time'),
    generations: ofCommits('generation'),
    trees: ofCommits('tree'),
    parentCounts: ofCommits('parents').map((parents) => parents.length),
    parents: ofCommits('parents').flat(),
    external: Buffer.concat(list(layout.external, (place) => index.rawId(index.objects + place))),
    tips: [...index.tips],
  };
  return Buffer.from(stored.PackIndex.encode(fields).finish());
}
