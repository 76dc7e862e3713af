// The read API's commits: one of them, a log, and a comparison.
import type { ByteString } from '../../../shared/bytes.ts';
import { DhtError } from '../../../shared/errors.ts';
import { COMMIT, type ObjectId } from '../../../shared/git/object.ts';
import type { Position } from '../../../shared/graph/object-graph.ts';
import { ChangeWalk, type Change, type Place } from '../../browse/changes.ts';
import { readCommit, type CommitDetails } from '../../browse/commit.ts';
import { divergence } from '../../browse/divergence.ts';
import { LogWalk, startAt, type LogCursor } from '../../browse/log.ts';
import { patchOf, type Patch } from '../../browse/patch.ts';
import type { Read } from '../../browse/read.ts';
import { resolveRevision, splitRange, type Revision } from '../../browse/revision.ts';
import { findPath, normalPath } from '../../browse/trees.ts';
import { Page, type Answer, type PageQuery } from './answer.ts';
import { decodeObjects, decodeToken, encodeObjects, encodeToken } from './page-token.ts';

const COMMITS_IN_COMPARISON = 100;

export interface Log {
  commits: CommitDetails[];
  next?: string;
}

export interface ChangedFile extends Change {
  patch?: Patch;
}

export interface Comparison {
  /** A root commit that is compared with its parent has no base. */
  base?: ObjectId;
  rev: ObjectId;
  mergeBases: ObjectId[];
  ahead: number;
  behind: number;
  /** The start of the log of `base..rev`. */
  log: Log;
  /** The commit whose files are compared with those of `rev`. */
  from?: ObjectId;
  files: ChangedFile[];
  next?: string;
}

interface CompareQuery extends PageQuery {
  base?: ByteString;
  rev: ByteString;
  path: ByteString;
  patch: boolean;
}

export async function getCommit(read: Read, { rev }: { rev: ByteString }): Promise<Answer<CommitDetails>> {
  const { object, isFixed } = await resolveRevision(read, rev, COMMIT);
  async function load(): Promise<CommitDetails> {
    const page = new Page<CommitDetails>(read, 1);
    await addCommit(read, page, object);
    return page.items[0];
  }
  return { identity: [read.objects.id(object)], isFixed, load };
}

export async function getLog(
  read: Read,
  query: PageQuery & { rev: ByteString; path: ByteString },
): Promise<Answer<Log>> {
  const path = normalPath(query.path);
  const { cursor, base, isFixed } =
    query.page === undefined
      ? await startOfLog(read, query.rev, path)
      : decodeLogToken(read, path, query.page);
  return {
    identity: [encodeLogToken(read, path, cursor, base), path, query.limit],
    isFixed,
    load: () => logPage(read, cursor, { path, base }, query.limit),
  };
}

interface LogStart {
  cursor: LogCursor;
  base?: Position;
  isFixed: boolean;
}

async function startOfLog(read: Read, rev: ByteString, path: ByteString): Promise<LogStart> {
  const range = splitRange(rev);
  if (range?.isSymmetric) throw invalid('a log cannot list A...B', 'ask for A..B and for B..A');
  if (range && path)
    throw invalid('the log of a range cannot be limited to a path', 'give a single revision, or no path');
  const tip = await resolveRevision(read, range?.rev ?? rev, COMMIT);
  const base = range && (await resolveRevision(read, range.base, COMMIT));
  return { cursor: startAt(tip.object), base: base?.object, isFixed: tip.isFixed && (base?.isFixed ?? true) };
}

async function logPage(
  read: Read,
  start: LogCursor,
  filter: { path: ByteString; base?: Position },
  limit: number,
): Promise<Log> {
  const walk = new LogWalk(read, start, filter);
  const page = new Page<CommitDetails>(read, limit);
  while (!page.isFull) {
    const commit = await walk.next();
    if (commit === undefined) break;
    await addCommit(read, page, commit);
  }
  const cursor = await walk.cursor();
  return { commits: page.items, next: cursor && encodeLogToken(read, filter.path, cursor, filter.base) };
}

async function addCommit(read: Read, page: Page<CommitDetails>, commit: Position): Promise<void> {
  const details = await readCommit(read, commit);
  page.add(details, await read.objects.reader.size(commit));
  if (read.due) await read.pause();
}

function encodeLogToken(
  read: Read,
  path: ByteString,
  { queue, walked, skip }: LogCursor,
  base: Position | undefined,
): string {
  const bases = base === undefined ? [] : [base];
  const commits = encodeObjects(read.objects, [...bases, ...queue, ...walked]);
  return encodeToken(`log ${path}`, commits, [bases.length, queue.length, skip]);
}

function decodeLogToken(read: Read, path: ByteString, token: string): LogStart {
  const { bytes, numbers } = decodeToken(`log ${path}`, token);
  const [bases = 0, queued = 0, skip = 0] = numbers;
  const commits = decodeObjects(read.objects, bytes, COMMIT, bases + queued);
  const base = commits.splice(0, bases).at(0);
  return { cursor: { queue: commits.splice(0, queued), walked: commits, skip }, base, isFixed: true };
}

interface Sides {
  base?: Position;
  tip: Position;
  /** The files are compared with the base itself, and not with the merge base. */
  isDirect: boolean;
  from?: Place;
  isFixed: boolean;
}

export async function compare(read: Read, query: CompareQuery): Promise<Answer<Comparison>> {
  const { objects } = read;
  const path = normalPath(query.path);
  const list = `compare ${path}`;
  const sides =
    query.page === undefined ? await resolveSides(read, query) : decodeSides(read, list, query.page);
  const { base, tip, isDirect } = sides;
  const tokenFor = (place: Place = []): string =>
    encodeToken(list, encodeObjects(objects, base === undefined ? [tip] : [tip, base]), [
      Number(isDirect),
      ...place,
    ]);
  const idOf = (commit: Position | undefined): ObjectId | undefined =>
    commit === undefined ? undefined : objects.id(commit);

  async function load(): Promise<Comparison> {
    const { mergeBases, ahead, behind } =
      base === undefined ? { mergeBases: [], ahead: 1, behind: 0 } : await divergence(read, base, tip);
    const from = isDirect ? base : (mergeBases.at(0) ?? base);
    const before = from === undefined ? undefined : await findPath(read, objects.rootTree(from), path);
    const after = await findPath(read, objects.rootTree(tip), path);
    const walk = new ChangeWalk(read, { path, before, after }, { from: sides.from });
    const page = new Page<ChangedFile>(read, query.limit);
    let change = await walk.next();
    while (change && !page.isFull) {
      const patch = query.patch ? await patchOf(read, change) : undefined;
      page.add(
        { ...change, patch },
        change.path.length + (typeof patch === 'object' ? patch.hunks.length : 0),
      );
      change = await walk.next();
    }
    return {
      base: idOf(base),
      rev: objects.id(tip),
      mergeBases: mergeBases.map((commit) => objects.id(commit)),
      ahead,
      behind,
      log: await logPage(read, startAt(tip), { path: '', base }, COMMITS_IN_COMPARISON),
      from: idOf(from),
      files: page.items,
      next: change && tokenFor(walk.place),
    };
  }
  return { identity: [tokenFor(sides.from), path, query.limit, query.patch], isFixed: sides.isFixed, load };
}

/** Without a base, a commit is compared with its first parent. */
async function resolveSides(read: Read, query: CompareQuery): Promise<Sides> {
  const range = splitRange(query.rev);
  if (range && query.base !== undefined)
    throw invalid('both "base" and a range name the base', 'give only one of them');
  const named = range?.base ?? query.base;
  const base: Revision | undefined =
    named === undefined ? undefined : await resolveRevision(read, named, COMMIT);
  const tip = await resolveRevision(read, range?.rev ?? query.rev, COMMIT);
  return {
    base: base?.object ?? read.objects.parents(tip.object).at(0),
    tip: tip.object,
    isDirect: range?.isSymmetric === false,
    isFixed: tip.isFixed && (base?.isFixed ?? true),
  };
}

function decodeSides(read: Read, list: string, token: string): Sides {
  const { bytes, numbers } = decodeToken(list, token);
  const commits = decodeObjects(read.objects, bytes, COMMIT, 1);
  return {
    tip: commits[0],
    base: commits.at(1),
    isDirect: numbers[0] === 1,
    from: numbers.slice(1),
    isFixed: true,
  };
}

function invalid(problem: string, advice: string): DhtError {
  return new DhtError('invalid-argument', problem, { advice });
}
