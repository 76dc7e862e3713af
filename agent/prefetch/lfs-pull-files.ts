// Finds the LFS files that a pull would check out. It works on the index of a scratch repository.
import { copyFile, mkdir } from 'node:fs/promises';
import { join } from 'node:path';
import { decodeText, type ByteString } from '../../shared/bytes.ts';
import { DhtError, ignoring } from '../../shared/errors.ts';
import type { ObjectId } from '../../shared/git/object.ts';
import type { Setting } from '../client/environment.ts';
import { GitConfig } from '../git/config.ts';
import { batchCheck, presentObjects } from '../git/objects.ts';
import { toLines } from '../git/run.ts';
import type { Worktree } from '../git/worktree.ts';
import type { ObtainBlobs } from './missing-blobs.ts';
import { listFiles, type LfsContext, type LfsFile } from './git-lfs.ts';

/** By the specification of Git LFS, a pointer is shorter than this. */
const POINTER_BYTES = 1024;
/** The most paths that are named on a command line, whose length is limited. */
const MAX_PATHS = 100;

export interface Pull extends LfsContext {
  worktree: Worktree;
  head: ObjectId;
  /** The prefetched tip of the upstream. */
  tip: ObjectId;
  obtainBlobs: ObtainBlobs;
}

export interface TreeEntry {
  path: ByteString;
  /** The blob, which for an LFS file is its pointer. */
  id: ObjectId;
}

export interface PullFiles {
  /** One for each distinct content. */
  files: (TreeEntry & LfsFile)[];
  /** Whether HEAD's .lfsconfig names an LFS server, which the agent does not follow. */
  namesServer: boolean;
}

export async function findPullFiles(pull: Pull): Promise<PullFiles> {
  const { config } = pull;
  const changed = await changedFiles(pull);
  if (changed.length === 0) return { files: [], namesServer: false };
  const candidates = await withinSparseCheckout(pull, await withLfsFilter(pull, changed));
  const pointers = await copyPointers(pull, candidates);
  if (pointers.length === 0) return { files: [], namesServer: false };
  const lfsConfig = await readLfsConfig(pull);
  const [include, exclude] = ['lfs.fetchinclude', 'lfs.fetchexclude'].map(
    (key) => config.get(key) ?? lfsConfig.get(key),
  );
  const listed = await listFiles(pull, await writeTree(pull, pointers), { include, exclude });
  const byContent = new Map<string, TreeEntry & LfsFile>();
  for (const entry of pointers) {
    const file = listed.get(entry.path);
    if (file) byContent.set(file.oid, { ...entry, ...file });
  }
  const namesServer = lfsConfig.entries.some(([key]) => /^(lfs\.|remote\..*\.lfs)url$/.test(key));
  return { files: [...byContent.values()], namesServer };
}

/** A tree of the scratch repository that has only `entries`. */
export async function writeTree(context: LfsContext, entries: TreeEntry[]): Promise<ObjectId> {
  await fillIndex(context, entries);
  return (await context.scratch.git(['write-tree'], { signal: context.signal })).trim();
}

async function fillIndex({ scratch, signal }: LfsContext, entries: TreeEntry[]): Promise<void> {
  await scratch.git(['read-tree', '--empty'], { signal });
  const input = entries.map(({ id, path }) => `100644 ${id}\t${path}\0`).join('');
  await scratch.git(['update-index', '-z', '--index-info'], { input, signal });
}

/** The regular files that the tip has and HEAD has not. Those with a line break in their paths are left to the pull. */
async function changedFiles({ repository, head, tip, signal }: Pull): Promise<TreeEntry[]> {
  const args = ['diff-tree', '-r', '-z', '--raw', '--no-renames', head, tip, '--'];
  const fields = (await repository.git(args, { signal })).split('\0');
  const entries: TreeEntry[] = [];
  for (let at = 0; at + 1 < fields.length; at += 2) {
    const [, mode, , id] = fields[at].split(' ');
    if (mode.startsWith('100') && !/[\r\n]/.test(fields[at + 1])) entries.push({ path: fields[at + 1], id });
  }
  return entries;
}

/** Those of the `wanted` paths that are regular files in `commit`, with their blobs in the repository. */
async function findFiles(pull: Pull, commit: ObjectId, wanted: Set<ByteString>): Promise<TreeEntry[]> {
  const { repository, signal } = pull;
  // Without paths, git lists the whole tree.
  const paths = wanted.size <= MAX_PATHS ? [...wanted].map(decodeText) : [];
  const args = ['--literal-pathspecs', 'ls-tree', '-r', '-z', '--full-tree', commit, '--', ...paths];
  const entries = (await repository.git(args, { signal })).split('\0').flatMap((line) => {
    const [, id, path] = /^100\d+ blob (\w+)\t(.*)$/s.exec(line) ?? [];
    return wanted.has(path) ? { path, id } : [];
  });
  await requireBlobs(pull, entries);
  return entries;
}

/** A partial clone has to download even the pointers first. */
async function requireBlobs(pull: Pull, entries: TreeEntry[]): Promise<void> {
  const { repository, config, obtainBlobs, signal } = pull;
  if (!config.partial) return;
  const ids = [...new Set(entries.map(({ id }) => id))];
  const groups = ids.map((id) => [id]);
  await obtainBlobs(groups, signal);
  if ((await presentObjects(repository, ids, { signal })).size < ids.length)
    throw new DhtError('object-not-found', 'this partial clone could not download the LFS pointers');
}

/** Copies the blobs that can be pointers into the scratch repository. Git-lfs reads objects itself, and not every alternate. */
async function copyPointers(pull: Pull, entries: TreeEntry[]): Promise<TreeEntry[]> {
  const { scratch, signal } = pull;
  if (entries.length === 0) return [];
  await requireBlobs(pull, entries);
  const ids = entries.map(({ id }) => id);
  const sizes = await batchCheck(scratch, 'objectsize', ids, { signal });
  const small = entries.filter((_, at) => Number(sizes[at]) < POINTER_BYTES);
  const input = toLines(small.map(({ id }) => id));
  await mkdir(scratch.packFolder, { recursive: true });
  await scratch.git(['pack-objects', '--quiet', '--window=0', join(scratch.packFolder, 'pack')], {
    input,
    signal,
  });
  return small;
}

/** The tip's .gitattributes files decide. */
async function withLfsFilter(pull: Pull, changed: TreeEntry[]): Promise<TreeEntry[]> {
  const { scratch, tip, signal } = pull;
  const attributeFiles = new Set(['.gitattributes']);
  for (const { path } of changed)
    for (const { index } of path.matchAll(/\//g))
      attributeFiles.add(`${path.slice(0, index)}/.gitattributes`);
  await fillIndex(pull, await findFiles(pull, tip, attributeFiles));
  const input = changed.map(({ path }) => `${path}\0`).join('');
  const args = ['check-attr', '--cached', '--stdin', '-z', 'filter'];
  // The answer for each path has three fields: the path, the attribute and its value.
  const fields = (await scratch.git(args, { input, signal })).split('\0');
  return changed.filter((_, at) => fields[3 * at + 2] === 'lfs');
}

/** Has git apply the worktree's patterns to an index of `entries`. That marks the others, and writes no file. */
async function withinSparseCheckout(pull: Pull, entries: TreeEntry[]): Promise<TreeEntry[]> {
  const { config, scratch, worktree, signal } = pull;
  if (entries.length === 0 || !config.flag('core.sparsecheckout')) return entries;
  const [users, own] = [worktree, scratch].map(({ gitDir }) => join(gitDir, 'info/sparse-checkout'));
  if (!(await copyFile(users, own).then(() => true, ignoring('ENOENT')))) return entries;
  const empty = join(scratch.gitDir, 'empty');
  await mkdir(empty);
  await fillIndex(pull, entries);
  const place = ['-C', empty, `--work-tree=${empty}`];
  const settings: Setting[] = config.entries.filter(([key]) => /^core\.sparsecheckout(cone)?$/.test(key));
  await scratch.git([...place, 'sparse-checkout', 'reapply'], { settings, signal });
  const listing = new Set((await scratch.git([...place, 'ls-files', '-t', '-z'], { signal })).split('\0'));
  return entries.filter(({ path }) => !listing.has(`S ${path}`));
}

/** HEAD's file is the one that git-lfs finds when the pull begins. If git cannot parse it, it counts as empty. */
async function readLfsConfig(pull: Pull): Promise<GitConfig> {
  const { scratch, head, signal } = pull;
  const id = (await findFiles(pull, head, new Set(['.lfsconfig']))).at(0)?.id;
  const args = ['config', '--no-includes', `--blob=${id}`, '--list', '-z'];
  const output = id && (await scratch.git(args, { signal }).catch(ignoring('INTERNAL')));
  const lines = decodeText(output ?? '').split('\0');
  return new GitConfig(
    lines.map((line) => /^([^\n]*)\n?(.*)$/s.exec(line)!).map(([, key, value]) => [key, value]),
  );
}
