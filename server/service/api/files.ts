// The read API's files: a folder's entries, one file, and an archive.
import { shown, type ByteString } from '../../../shared/bytes.ts';
import { DhtError } from '../../../shared/errors.ts';
import { BLOB, TREE, type ObjectId } from '../../../shared/git/object.ts';
import type { Position } from '../../../shared/graph/object-graph.ts';
import { planArchive, writeArchive, type ArchiveFormat } from '../../browse/archive/archive.ts';
import { Pathspec } from '../../browse/archive/pathspec.ts';
import { ChangeWalk, type Place } from '../../browse/changes.ts';
import { openBlob, type Content } from '../../browse/content.ts';
import type { Read } from '../../browse/read.ts';
import { resolveRevision } from '../../browse/revision.ts';
import { MODES, normalPath, requirePath, typeOf, type TreeEntry } from '../../browse/trees.ts';
import { Page, type Answer, type PageQuery } from './answer.ts';
import { decodeObjects, decodeToken, encodeObjects, encodeToken } from './page-token.ts';

export interface ListedEntry extends TreeEntry {
  path: ByteString;
  size?: number;
}

export interface TreeList {
  id: ObjectId;
  entries: ListedEntry[];
  next?: string;
}

interface PathQuery {
  rev: ByteString;
  path: ByteString;
}

interface ArchiveQuery {
  rev: ByteString;
  path: ByteString[];
  format: ArchiveFormat;
  prefix: ByteString;
}

export async function getTree(
  read: Read,
  query: PathQuery & PageQuery & { recursive: boolean; sizes: boolean },
): Promise<Answer<TreeList>> {
  const { objects } = read;
  const { recursive, sizes, limit } = query;
  const path = normalPath(query.path);
  const list = `tree ${recursive} ${path}`;
  const token = query.page === undefined ? undefined : decodeToken(list, query.page);
  const { object: tree, isFixed } = token
    ? { object: decodeObjects(objects, token.bytes, TREE, 1)[0], isFixed: true }
    : await findObject(read, query, 'tree');
  const id = objects.id(tree);
  const tokenFor = (place: Place = []): string => encodeToken(list, encodeObjects(objects, [tree]), place);

  async function load(): Promise<TreeList> {
    const top = { path, after: { mode: MODES.tree, id } };
    const walk = new ChangeWalk(read, top, { from: token?.numbers, isFlat: !recursive });
    const page = new Page<ListedEntry>(read, limit);
    let change = await walk.next();
    while (change && !page.isFull) {
      const entry = change.after!;
      const size =
        sizes && typeOf(entry) === 'blob' ? await objects.reader.size(objects.require(entry.id)) : undefined;
      page.add({ ...entry, path: change.path, size }, change.path.length);
      change = await walk.next();
    }
    return { id, entries: page.items, next: change && tokenFor(walk.place) };
  }
  return { identity: [tokenFor(token?.numbers), list, limit, sizes], isFixed, load };
}

/** A blob that was named by its id has no mode. */
export async function getFile(
  read: Read,
  query: PathQuery,
): Promise<Answer<Content> & { id: ObjectId; size: number; mode?: number }> {
  const { object, isFixed, mode } = await findObject(read, query, 'blob');
  const id = read.objects.id(object);
  const size = await read.objects.reader.size(object);
  return {
    id,
    size,
    mode,
    identity: [id],
    isFixed,
    load: async () => (await openBlob(read, object)).content,
  };
}

/** `id` is that of the commit, or of the tree if the revision names no commit. */
export async function getArchive(
  read: Read,
  { rev, path, format, prefix }: ArchiveQuery,
): Promise<Answer<AsyncIterable<Buffer>> & { id: ObjectId }> {
  // Someone else may have written the link that a user follows.
  if (/^[/\\]|^[A-Za-z]:|(^|[/\\])\.\.([/\\]|$)/.test(prefix)) {
    const advice = 'use a relative one without "..", such as "project/"';
    throw new DhtError(
      'invalid-argument',
      'the prefix leads out of the folder in which the archive is unpacked',
      { advice },
    );
  }
  const { objects, snapshot } = read;
  const plan = await planArchive(read, {
    rev,
    format,
    prefix,
    pathspecs: path.map((each) => Pathspec.literal(each)),
  });
  const id = objects.id(plan.commit ?? plan.tree);
  const state = plan.isUnstable ? `${snapshot.identity} ${objects.size}` : undefined;
  return {
    id,
    identity: [id, format, prefix, state, ...path],
    isFixed: plan.isFixed && !plan.isUnstable,
    load: () => Promise.resolve(writeArchive(read, plan)),
  };
}

async function findObject(
  read: Read,
  { rev, path }: PathQuery,
  type: 'tree' | 'blob',
): Promise<{ object: Position; isFixed: boolean; mode?: number }> {
  if (type === 'blob' && normalPath(path) === '') {
    const { object, isFixed } = await resolveRevision(read, rev);
    const { target } = await read.objects.peel(object);
    if (read.objects.type(target) === BLOB) return { object: target, isFixed };
    throw new DhtError('wrong-object-type', 'the request names no file', {
      advice: 'give a path, or the id of a blob',
    });
  }
  const { object: root, isFixed } = await resolveRevision(read, rev, TREE);
  const entry = await requirePath(read, root, path);
  const found = typeOf(entry);
  if (found === type) return { object: read.objects.require(entry.id), isFixed, mode: entry.mode };
  const [kind, advice] = {
    blob: ['a file', 'read it with "raw"'],
    tree: ['a folder', 'list it with "tree"'],
    commit: ['a submodule', `ask its own repository for ${entry.id}`],
  }[found];
  throw new DhtError('wrong-object-type', `"${shown(path)}" is ${kind}`, {
    path: shown(path),
    type: found,
    advice,
  });
}
