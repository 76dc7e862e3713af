// Finds the LFS pointers among a repository's blobs.
import { BLOB } from '../../shared/git/object.ts';
import { MAX_ENTRY_HEADER_BYTES } from '../../shared/pack/entry.ts';
import type { Storage } from '../odb/caches.ts';
import { openObjects, type PackSet } from '../repository/snapshot.ts';
import { defineTask, type TaskContext } from '../worker/task.ts';
import type { Pointer } from './records.ts';

/** The specification allows no longer pointer, and the id alone takes the minimum. */
const MAX_POINTER_BYTES = 1024;
const MIN_POINTER_BYTES = 64;
/** An instruction of a delta has at most 8 bytes and adds at least one, so a longer delta makes no pointer. */
const MAX_DELTA_BYTES = 9 * MAX_POINTER_BYTES;
/** Git LFS also reads the versions from before its release, white space around a pointer, and CRLF. */
const VERSION =
  /^\s*version (https:\/\/(git-lfs|hawser)\.github\.com\/spec\/v1|http:\/\/git-media\.io\/v\/2)\r?\n/;

export function parsePointer(text: string): Pointer | undefined {
  const oid = /^oid sha256:([0-9a-f]{64})\s*$/m.exec(text)?.[1];
  const size = /^size \+?(\d{1,15})\s*$/m.exec(text)?.[1];
  return oid && size && VERSION.test(text) ? { oid, size: Number(size) } : undefined;
}

/** Returns the size of each object that a blob points to, by id. It skips the packs whose indexes are in `skipped`. */
export const pointersTask = defineTask(
  'pointers',
  async (task: PackSet & { skipped: string[] }, { storage, slice }: TaskContext<Storage>) => {
    const objects = await openObjects(storage, task);
    const { reader, starts } = objects;
    const sizes = new Map<string, number>();
    for (const [pack, { index }] of task.packs.entries()) {
      if (task.skipped.includes(index)) continue;
      for (let position = starts[pack]; position < starts[pack + 1]; position++) {
        if (objects.type(position) !== BLOB) continue;
        if (slice.due) await slice.yield();
        const { header, base } = await reader.entry(position, MAX_ENTRY_HEADER_BYTES);
        if (header.size > MAX_DELTA_BYTES) continue;
        const length = base === undefined ? header.size : await reader.size(position);
        if (length < MIN_POINTER_BYTES || length > MAX_POINTER_BYTES) continue;
        const pointer = parsePointer((await reader.read(position)).data.toString('latin1'));
        if (pointer) sizes.set(pointer.oid, pointer.size);
      }
    }
    return sizes;
  },
);
