import type { ByteString } from '../../../shared/bytes.ts';
import type { ObjectId } from '../../../shared/git/object.ts';
import type { Repository } from '../../git/repository.ts';
import { toLines } from '../../git/run.ts';
import { GITLINK_MODE } from '../../git/submodules.ts';

const FOLDER_MODE = '040000';

export interface FileChange {
  oldId?: ObjectId;
  newId?: ObjectId;
  oldMode: string;
  newMode: string;
}

/** The blobs on both sides of a change. A submodule's commit is none. */
export function blobsOf({ oldId, newId, oldMode, newMode }: FileChange): ObjectId[] {
  const sides = [oldMode !== GITLINK_MODE && oldId, newMode !== GITLINK_MODE && newId];
  return sides.flatMap((id) => id || []);
}

/** The paths that differ between two commits. A rename is a deletion and an addition. */
export class ChangeSet {
  readonly files = new Map<ByteString, FileChange>();
  readonly addedFolders = new Set<ByteString>();
  readonly removedFolders = new Set<ByteString>();

  /** Reads the changes of each `[commit, base]` with one process. Without a base it is the commit's only parent. */
  static async read(repository: Repository, pairs: ObjectId[][], signal: AbortSignal): Promise<ChangeSet[]> {
    if (pairs.length === 0) return [];
    const flags = '--stdin --always --root -r -t -z --raw --no-renames --ignore-submodules=none';
    const input = toLines(pairs.map((pair) => pair.join(' ')));
    const fields = (await repository.git(['diff-tree', ...flags.split(' ')], { input, signal })).split('\0');
    const sets: ChangeSet[] = [];
    for (let at = 0; at + 1 < fields.length; at++) {
      if (fields[at].startsWith(':')) sets.at(-1)!.add(fields[at], fields[++at]);
      else sets.push(new ChangeSet());
    }
    return sets;
  }

  /** All that differs from any of several bases. */
  static union(sets: ChangeSet[]): ChangeSet {
    if (sets.length === 1) return sets[0];
    const union = new ChangeSet();
    for (const { files, addedFolders, removedFolders } of sets.toReversed()) {
      for (const [path, change] of files) union.files.set(path, change);
      for (const path of addedFolders) union.addedFolders.add(path);
      for (const path of removedFolders) union.removedFolders.add(path);
    }
    return union;
  }

  /**
   * Whether another side's change of the file `path` could conflict with these changes: they have changed it, made a
   * folder of it, made a file of one of its folders, or removed and perhaps renamed one of its folders.
   */
  affects(path: ByteString): boolean {
    if (this.files.has(path) || this.addedFolders.has(path)) return true;
    for (let end = path.indexOf('/'); end > 0; end = path.indexOf('/', end + 1))
      if (this.removedFolders.has(path.slice(0, end)) || this.files.has(path.slice(0, end))) return true;
    return false;
  }

  /** Whether the file `path`, or a file in the folder `path`, has changed. */
  covers(path: ByteString): boolean {
    return this.files.has(path) || [...this.files.keys()].some((file) => file.startsWith(`${path}/`));
  }

  private add(record: ByteString, path: ByteString): void {
    const [oldMode, newMode, oldId, newId, status] = record.slice(1).split(' ');
    if (oldMode !== FOLDER_MODE && newMode !== FOLDER_MODE) {
      const change = { oldId: status === 'A' ? undefined : oldId, newId: status === 'D' ? undefined : newId };
      this.files.set(path, { ...change, oldMode, newMode });
    } else if (status === 'A') this.addedFolders.add(path);
    else if (status === 'D') this.removedFolders.add(path);
  }
}
