// Makes the archive of a tree, as `git archive` does. `planArchive` comes first, and finds nearly all reasons to fail.
import { createGzip } from 'node:zlib';
import { shown, toByteString, type ByteString } from '../../../shared/bytes.ts';
import { DhtError } from '../../../shared/errors.ts';
import { COMMIT, TREE } from '../../../shared/git/object.ts';
import type { Position } from '../../../shared/graph/object-graph.ts';
import { MIB } from '../../limits.ts';
import { loadContent, openBlob, PIECE_BYTES, through } from '../content.ts';
import type { Read } from '../read.ts';
import { peelTo, resolveRevision } from '../revision.ts';
import { MODES, noSuchPath, typeOf } from '../trees.ts';
import { CommitFormatter, hasUnstablePlaceholders } from './commit-format.ts';
import { checkRewrittenSize, convert, isRewritten } from './convert.ts';
import type { Member } from './member.ts';
import type { Pathspec } from './pathspec.ts';
import { writeTar } from './tar.ts';
import { listEntries, type ListedEntry } from './walk.ts';
import { writeZip } from './zip.ts';

export const ARCHIVE_FORMATS = ['tar', 'tgz', 'tar.gz', 'zip'] as const;
export type ArchiveFormat = (typeof ARCHIVE_FORMATS)[number];

/** A compressor's state, and the pieces that are on their way. */
const WRITER_BYTES = MIB;
const MAX_PREFIX_BYTES = 4096;
const MAX_LINK_BYTES = 64 * 1024;

export interface ArchiveRequest {
  rev: ByteString;
  format: ArchiveFormat;
  prefix: ByteString;
  pathspecs: readonly Pathspec[];
  /** From 0 to 9. */
  level?: number;
  /** Replaces the commit's date. */
  time?: number;
  /** Is told each member's path before that is written. */
  onMember?: (path: ByteString) => Promise<void>;
}

export interface ArchivePlan {
  request: ArchiveRequest;
  tree: Position;
  commit: Position | undefined;
  /** The revision names the same tree for ever. */
  isFixed: boolean;
  /** A file has placeholders for ref names or abbreviated ids, so a later push may change the archive. */
  isUnstable: boolean;
}

export async function planArchive(read: Read, request: ArchiveRequest): Promise<ArchivePlan> {
  const { objects } = read;
  const { rev, prefix, pathspecs } = request;
  if (prefix.length > MAX_PREFIX_BYTES || prefix.includes('\0'))
    throw new DhtError('invalid-argument', `a prefix may have at most ${MAX_PREFIX_BYTES} bytes, and no NUL`);
  const { object, isFixed } = await resolveRevision(read, rev);
  const { target } = await objects.peel(object);
  const tree = await peelTo(read, target, TREE, rev);
  const commit = objects.type(target) === COMMIT ? target : undefined;

  const key = `archive ${JSON.stringify(pathspecs.map(({ text, magic }) => [text, magic]))}`;
  let checked = objects.memo.recall<{ isUnstable: boolean }>(key, [tree]);
  if (!checked) {
    for (const pathspec of pathspecs) await requireMatch(read, tree, pathspec);
    checked = await checkEntries(read, tree, pathspecs);
    objects.memo.keep(key, [tree], checked, 0);
  }
  return { request, tree, commit, isFixed, isUnstable: checked.isUnstable && commit !== undefined };
}

export function writeArchive(read: Read, plan: ArchivePlan): AsyncGenerator<Buffer> {
  const { objects } = read;
  const { commit, request } = plan;
  const { format, level } = request;
  const header = {
    commit: commit === undefined ? undefined : objects.id(commit),
    time: request.time ?? (commit === undefined ? Math.floor(Date.now() / 1000) : objects.time(commit)),
  };
  read.hold(WRITER_BYTES);
  read.resetVisits();
  if (format === 'zip') return writeZip(read, members(read, plan), header, level);
  const tar = writeTar(members(read, plan), header);
  return format === 'tar' ? tar : through(tar, createGzip({ level, chunkSize: PIECE_BYTES }));
}

async function requireMatch(read: Read, tree: Position, pathspec: Pathspec): Promise<void> {
  if (pathspec.isExcluded || pathspec.isEverything) return;
  for await (const entry of listEntries(read, tree, [pathspec], { everything: true }))
    if (pathspec.matches(entry.path, typeOf(entry) !== 'blob')) return;
  throw noSuchPath(pathspec.text);
}

/** Walks the trees once without the files, so that an archive over a limit is refused before its first byte. */
async function checkEntries(
  read: Read,
  tree: Position,
  pathspecs: readonly Pathspec[],
): Promise<{ isUnstable: boolean }> {
  const { objects } = read;
  let isUnstable = false;
  read.resetVisits();
  for await (const entry of listEntries(read, tree, pathspecs)) {
    if (!isFile(entry) || !isRewritten(entry.attributes)) continue;
    const blob = objects.require(entry.id);
    checkRewrittenSize(entry, await objects.reader.size(blob));
    if (isUnstable || entry.attributes.get('export-subst') !== true) continue;
    const { content, heldBytes } = await openBlob(read, blob);
    isUnstable = hasUnstablePlaceholders(toByteString(await loadContent(content)));
    read.release(heldBytes);
  }
  return { isUnstable };
}

async function* members(read: Read, { request, tree, commit }: ArchivePlan): AsyncGenerator<Member> {
  const { objects } = read;
  const { prefix, pathspecs, onMember } = request;
  const formatter = commit === undefined ? undefined : new CommitFormatter(read, commit);
  if (prefix.endsWith('/')) {
    const path = prefix.replace(/\/+$/, '/');
    await onMember?.(path);
    yield { path, mode: MODES.tree, id: objects.id(tree) };
  }
  for await (const entry of listEntries(read, tree, pathspecs)) {
    const { mode, id, attributes } = entry;
    const isBlob = typeOf(entry) === 'blob';
    const path = prefix + entry.path + (isBlob ? '' : '/');
    if (onMember) await onMember(path);
    if (!isBlob) {
      yield { path, mode, id };
      continue;
    }
    const stored = await openBlob(read, objects.require(id));
    if (mode === MODES.symlink && stored.content.size > MAX_LINK_BYTES) {
      const data = { limit: MAX_LINK_BYTES, advice: 'ask for other paths' };
      throw new DhtError(
        'too-large',
        `the link "${shown(path)}" is longer than ${MAX_LINK_BYTES} bytes`,
        data,
      );
    }
    const converted =
      isFile(entry) && attributes.size > 0
        ? await convert(read, entry, stored.content, formatter)
        : undefined;
    const diff = attributes.get('diff');
    yield {
      path,
      mode,
      id,
      content: (converted ?? stored).content,
      isText: typeof diff === 'boolean' ? diff : undefined,
    };
    read.release(stored.heldBytes + (converted?.heldBytes ?? 0));
  }
}

function isFile({ mode }: ListedEntry): boolean {
  return mode === MODES.file || mode === MODES.executable;
}
