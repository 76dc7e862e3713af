import type { TimeSlice } from '../../shared/async/time-slice.ts';
import { DhtError, ignoring } from '../../shared/errors.ts';
import { parseCommit, parseTag } from '../../shared/git/commit.ts';
import { LinkScanner } from '../../shared/git/link-scanner.ts';
import { BLOB, COMMIT, fromHex, TREE, TYPE_NAMES, type ObjectId } from '../../shared/git/object.ts';
import type { ObjectDatabase } from './object-database.ts';

/**
 * Repeats the connectivity check that the packs from `firstPack` on passed when they were pushed: each link and each
 * delta's base must be in the same pack or an older one, and the `tips` must exist. Fails with MISSING_OBJECT.
 */
export async function checkLinks(
  objects: ObjectDatabase,
  { firstPack, tips }: { firstPack: number; tips: Iterable<ObjectId> },
  slice: TimeSlice,
): Promise<void> {
  const scanner = new LinkScanner(objects.hash.length);
  for (let pack = firstPack; pack < objects.packs.length; pack++) {
    const [start, end] = objects.starts.subarray(pack);
    for (let position = start; position < end; position++) {
      if (slice.due) await slice.yield();
      if (objects.follow(pack, position - start) !== position) continue;
      const type = objects.type(position);
      const checkStored = (raw: Buffer, at = 0, below = end): void => {
        if ((objects.findRaw(raw, at) ?? Infinity) < below) return;
        const id = raw.toString('hex', at, at + objects.hash.length);
        const message = `${TYPE_NAMES[type]} ${objects.id(position)} needs ${id}, which is not stored`;
        throw new DhtError('incomplete-history', message, { id });
      };
      const base = await objects.reader.thinBase(position);
      if (base) checkStored(base, 0, start);
      if (type === BLOB) continue;
      const { data } = await objects.reader.read(position);
      if (type === TREE) scanner.visitNew(data, (at) => checkStored(data, at));
      else for (const id of linksOf(objects, type === COMMIT, data)) checkStored(fromHex(id));
    }
  }
  for (const tip of tips) {
    objects.require(tip);
    if (slice.due) await slice.yield();
  }
}

/** Like `checkLinks`, but resolves to false if an object is missing. */
export async function hasAllLinks(...check: Parameters<typeof checkLinks>): Promise<boolean> {
  const passed = checkLinks(...check).then(() => true);
  return (await passed.catch(ignoring('MISSING_OBJECT'))) ?? false;
}

function linksOf({ hash }: ObjectDatabase, isCommit: boolean, data: Buffer): ObjectId[] {
  if (!isCommit) return [parseTag(data, hash).object];
  const { tree, parents } = parseCommit(data, hash);
  return [tree, ...parents];
}
