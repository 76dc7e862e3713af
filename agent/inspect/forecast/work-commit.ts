// Commits the user's uncommitted and unsaved changes on top of HEAD, in a scratch repository.
import { lstat, readFile, readlink } from 'node:fs/promises';
import { join } from 'node:path';
import { Readable } from 'node:stream';
import {
  decodeText,
  encodeText,
  fromByteString,
  toByteString,
  type ByteString,
} from '../../../shared/bytes.ts';
import type { ObjectId } from '../../../shared/git/object.ts';
import { stamp } from '../../git/config.ts';
import type { ObjectReader } from '../../git/objects.ts';
import { runGit } from '../../git/run.ts';
import type { ScratchRepository } from '../../git/scratch.ts';
import { GITLINK_MODE } from '../../git/submodules.ts';
import { DELETED, type DirtyFile } from './uncommitted.ts';

const MAX_FILE_BYTES = 16 * 1024 * 1024;
const MAX_TOTAL_BYTES = 64 * 1024 * 1024;
export const MAX_FILES = 2000;
/** Windows allows a command line of 32,767 characters. */
const PATHS_AT_ONCE = 100;
const SYMLINK = '120000';

export interface Work {
  root: string;
  head: ObjectId;
  /** The files that differed from HEAD at the last scan. */
  dirty: ReadonlyMap<ByteString, DirtyFile>;
  /** The names of the configured filters. */
  filters: string[];
  /** Other files that may have changed since. */
  saved: ByteString[];
  unsaved: ReadonlyMap<ByteString, Buffer>;
}

interface Tools {
  scratch: ScratchRepository;
  objects: ObjectReader;
  signal: AbortSignal;
}

/** A file's new entry, with an object that exists or with contents to store. */
type Entry = { mode: string; id?: ObjectId; data?: Buffer };

/** Returns HEAD itself if nothing differs. `skipped` are the files whose changes the commit lacks. */
export async function commitWork(work: Work, tools: Tools): Promise<{ id: ObjectId; skipped: string[] }> {
  const { scratch, signal } = tools;
  const others = [...new Set([...work.unsaved.keys(), ...work.saved])].filter(
    (path) => !work.dirty.has(path),
  );
  const all = [...(await trackedFiles(others, work.head, tools)), ...work.dirty];
  if (all.length === 0) return { id: work.head, skipped: [] };
  // If there are too many, the untracked files are the ones to leave out.
  const rank = ([path, { mode }]: (typeof all)[0]): number => (work.unsaved.has(path) ? 0 : mode ? 1 : 2);
  all.sort((a, b) => rank(a) - rank(b));
  const files = all.slice(0, MAX_FILES);
  const attributes = await readAttributes(
    files.map(([path]) => path),
    work.filters,
    tools,
  );

  const skipped = all.slice(MAX_FILES).map(([path]) => path);
  const deletions: ByteString[] = [];
  const additions: ByteString[] = [];
  let bytes = 0;
  for (const [path, file] of files) {
    const entry =
      bytes < MAX_TOTAL_BYTES
        ? await readEntry(path, file, attributes.get(path) ?? [], work, tools)
        : undefined;
    bytes += entry?.data?.length ?? 0;
    if (!entry) skipped.push(path);
    else if (entry.mode === DELETED) deletions.push(`D ${quoted(path)}\n`);
    else if (entry.id) additions.push(`M ${entry.mode} ${entry.id} ${quoted(path)}\n`);
    else
      additions.push(
        `M ${entry.mode} inline ${quoted(path)}\ndata ${entry.data!.length}\n${toByteString(entry.data!)}\n`,
      );
  }
  const committer = `committer Git DHT <> ${Math.floor(Date.now() / 1000)} +0000`;
  const header = `commit refs/heads/work\nmark :1\n${committer}\ndata 0\nfrom ${work.head}\n`;
  const input = [header, ...deletions, ...additions, '\nget-mark :1\n'].join('');
  // Without this setting git would start another process to unpack what it has just packed.
  const settings: [string, string][] = [['fastimport.unpackLimit', '0']];
  const id = await scratch.git(['fast-import', '--quiet', '--depth=0'], { input, settings, signal });
  return { id: id.trim(), skipped: skipped.map(decodeText) };
}

/** Returns undefined for a file whose stored form the agent cannot make. */
async function readEntry(
  path: ByteString,
  { mode, staged }: DirtyFile,
  attributes: string[],
  work: Work,
  tools: Tools,
): Promise<Entry | undefined> {
  const place = join(work.root, decodeText(path));
  const unsaved = work.unsaved.get(path);
  if (mode === GITLINK_MODE) {
    const id = staged?.id ?? (await submoduleHead(place, tools.signal));
    return id ? { mode, id } : undefined;
  }
  if (staged && !unsaved && staged.stamp === stamp(place)) return { mode: mode!, id: staged.id };

  const rawPlace = fromByteString(`${encodeText(work.root)}/${path}`);
  const stats = await lstat(rawPlace).catch(() => undefined);
  if (stats?.isSymbolicLink()) return { mode: SYMLINK, data: await readlink(rawPlace, 'buffer') };
  if (!unsaved && !stats?.isFile()) return { mode: DELETED };
  if (attributes.includes('filter') || (unsaved?.length ?? stats!.size) > MAX_FILE_BYTES) return undefined;
  const data = unsaved ?? (await readFile(rawPlace).catch(() => undefined));
  if (!data) return undefined;
  const fileMode = mode && mode !== DELETED ? mode : (stats?.mode ?? 0) & 0o100 ? '100755' : '100644';
  // Like `git add`, this leaves the line ends alone in a file that is committed with CRLF.
  const converts =
    attributes.length > 0 ||
    (data.includes('\r\n') &&
      !path.includes('\n') &&
      !(await tools.objects.read(`${work.head}:${path}`))?.data.includes('\r\n'));
  if (!converts) return { mode: fileMode, data };
  const args = ['hash-object', '-w', '--stdin', `--path=${decodeText(path)}`];
  const id = await tools.scratch.git(args, { input: Readable.from([data]), signal: tools.signal });
  return { mode: fileMode, id: id.trim() };
}

async function submoduleHead(place: string, signal: AbortSignal): Promise<ObjectId | undefined> {
  const args = [`--git-dir=${join(place, '.git')}`, 'rev-parse', '--verify', 'HEAD'];
  return (await runGit(args, { signal }).catch(() => undefined))?.trim();
}

/** Those of `paths` that are files in HEAD. Any other that the scan has not listed is ignored, or is newer than the scan. */
async function trackedFiles(
  paths: ByteString[],
  head: ObjectId,
  { scratch, signal }: Tools,
): Promise<[ByteString, DirtyFile][]> {
  const files: [ByteString, DirtyFile][] = [];
  for (let start = 0; start < paths.length; start += PATHS_AT_ONCE) {
    const names = paths.slice(start, start + PATHS_AT_ONCE).map(decodeText);
    const listing = await scratch.git(['--literal-pathspecs', 'ls-tree', '-z', head, '--', ...names], {
      signal,
    });
    for (const [, mode, path] of listing.matchAll(/(\d+) blob \w+\t([^\0]*)\0/g))
      files.push([path, { mode }]);
  }
  return files;
}

/** For each path, those of its attributes that change its stored form other than by line ends. */
async function readAttributes(
  paths: ByteString[],
  filters: string[],
  { scratch, signal }: Tools,
): Promise<Map<ByteString, string[]>> {
  const args = ['check-attr', '-z', '--stdin', 'filter', 'ident', 'working-tree-encoding'];
  const fields = (
    await scratch.git(args, { input: paths.map((path) => `${path}\0`).join(''), signal })
  ).split('\0');
  const attributes = new Map<ByteString, string[]>();
  for (let at = 0; at + 2 < fields.length; at += 3) {
    const [path, name, value] = fields.slice(at, at + 3);
    if (
      name === 'filter' ? filters.includes(decodeText(value)) : value !== 'unspecified' && value !== 'unset'
    )
      attributes.set(path, [...(attributes.get(path) ?? []), name]);
  }
  return attributes;
}

function quoted(path: ByteString): ByteString {
  return `"${path.replace(/["\\]/g, '\\$&').replaceAll('\n', '\\n')}"`;
}
