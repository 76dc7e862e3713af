// Finds the files of a worktree that differ from HEAD, without running a filter or writing to the index.
import { join } from 'node:path';
import { decodeText, type ByteString } from '../../../shared/bytes.ts';
import type { ObjectId } from '../../../shared/git/object.ts';
import type { Setting } from '../../client/environment.ts';
import { stamp } from '../../git/config.ts';
import type { Worktree } from '../../git/worktree.ts';

export const DELETED = '000000';

export interface DirtyFile {
  /** The mode in the work tree, which is DELETED if the file is gone. An untracked file has none. */
  mode?: string;
  /** The index's entry. It holds for as long as the file has this stamp. */
  staged?: { id: ObjectId; stamp: string };
}

export interface Scan {
  head: ObjectId;
  files: Map<ByteString, DirtyFile>;
  /** The filters that have a program for storing a file. An attribute that names any other has no effect. */
  filters: string[];
}

/** `git status` runs a file's clean filter if its time has changed, so each configured filter is emptied. */
async function withoutFilters(worktree: Worktree, signal: AbortSignal): Promise<Setting[]> {
  const args = ['config', '-z', '--name-only', '--get-regexp', '^filter\\.'];
  const keys = decodeText(await worktree.git(args, { signal, alsoSuccess: 1 })).split('\0');
  return keys.filter(Boolean).map((key) => [key, key.endsWith('.required') ? 'false' : '']);
}

export async function scanWorktree(worktree: Worktree, signal: AbortSignal): Promise<Scan> {
  const flags =
    '--porcelain=v2 -z --branch --no-ahead-behind --untracked-files=all --no-renames --ignore-submodules=dirty';
  const settings = await withoutFilters(worktree, signal);
  const records = (await worktree.git(['status', ...flags.split(' ')], { signal, settings })).split('\0');
  const filters = settings.flatMap(([key]) => /^filter\.(.+)\.(?:clean|process)$/s.exec(key)?.[1] ?? []);
  const scan: Scan = { head: '', files: new Map(), filters };
  for (const record of records) {
    if (record.startsWith('# branch.oid ')) scan.head = record.slice('# branch.oid '.length);
    // A nested repository is listed as a folder.
    if (record.startsWith('? ') && !record.endsWith('/')) scan.files.set(record.slice(2), {});
    if (record.startsWith('u ')) scan.files.set(record.split(' ').slice(10).join(' '), {});
    if (!record.startsWith('1 ')) continue;
    const [, state, , , indexMode, mode, , id, ...name] = record.split(' ');
    const path = name.join(' ');
    const staged = { id, stamp: stamp(join(worktree.root!, decodeText(path))) };
    scan.files.set(path, state[1] === '.' ? { mode: indexMode, staged } : { mode });
  }
  return scan;
}
