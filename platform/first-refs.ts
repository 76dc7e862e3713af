import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { fromByteString } from '../shared/bytes.ts';
import type { ObjectId } from '../shared/git/object.ts';
import type { RefName } from '../shared/git/ref-name.ts';
import { writeAtomically } from './atomic-file.ts';

/**
 * Gives a repository that has no refs yet its first ones. `git` runs a command in it. With Git's older ref storage this
 * writes `packed-refs`, since a file for each ref is slow and folds case on some file systems. Git ignores that file in
 * a repository that uses reftables.
 */
export async function writeFirstRefs(
  gitDir: string,
  refs: [name: RefName, id: ObjectId][],
  git: (args: string[], input: Buffer) => Promise<unknown>,
): Promise<void> {
  if (refs.length === 0) return;
  if (existsSync(join(gitDir, 'reftable'))) {
    await git(
      ['update-ref', '--stdin'],
      fromByteString(refs.map(([name, id]) => `create ${name} ${id}\n`).join('')),
    );
    return;
  }
  const lines = refs.toSorted(([a], [b]) => (a < b ? -1 : 1)).map(([name, id]) => `${id} ${name}\n`);
  const content = fromByteString(`# pack-refs with: sorted \n${lines.join('')}`);
  await writeAtomically(join(gitDir, 'packed-refs'), content, { flush: true });
}
