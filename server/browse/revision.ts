// Resolves the part of gitrevisions(7) that needs no reflog, work tree or search.
import { shown, type ByteString } from '../../shared/bytes.ts';
import { DhtError } from '../../shared/errors.ts';
import { parseTag } from '../../shared/git/commit.ts';
import { COMMIT, isObjectId, TAG, TREE, TYPE_NAMES, typeNamed } from '../../shared/git/object.ts';
import type { ObjectType } from '../../shared/git/object.ts';
import { expansions } from '../../shared/git/ref-name.ts';
import type { Position } from '../../shared/graph/object-graph.ts';
import { resolveRef } from '../repository/snapshot.ts';
import type { Read } from './read.ts';
import { MODES, requirePath } from './trees.ts';

const SUFFIX = /\^\{(|commit|tree|blob|tag|object)\}|([~^])(\d*)/gy;
/** What `git describe` prints, such as `v1.2-14-g2414721`. */
const DESCRIBED = /.-\d+-g([0-9a-f]{4,})$/i;

export interface Revision {
  object: Position;
  /** It starts with a full id, so it names the same object for ever. */
  isFixed: boolean;
}

/** With `wanted`, tags and commits are followed until they lead to that type. */
export async function resolveRevision(read: Read, rev: ByteString, wanted?: ObjectType): Promise<Revision> {
  const [, name, suffixText, path] = /^([^~^:]*)([^:]*)(?::(.*))?$/s.exec(rev)! as (string | undefined)[];
  const suffixes = [...suffixText!.matchAll(SUFFIX)];
  if (!name || name.includes('@{') || suffixes.map(([text]) => text).join('') !== suffixText) {
    const advice = 'use a branch, a tag, a full ref or an id, which ~N, ^N, ^{TYPE} and :PATH may follow';
    throw revisionError('invalid-argument', rev, 'is not a revision that this node understands', advice);
  }
  const [, firstType = '', firstStep] = suffixes.at(0) ?? [];
  const hint = firstStep ? COMMIT : (typeNamed(firstType) ?? (path === undefined ? wanted : TREE));
  const { isFixed, object: named } = await resolveName(read, name, hint);
  let object = named;
  for (const [, type, step, digits] of suffixes) {
    if (step)
      object = await ancestor(read, await peelTo(read, object, COMMIT, rev), step, Number(digits || 1), rev);
    else if (type === '') object = (await read.objects.peel(object)).target;
    else if (type !== 'object') object = await peelTo(read, object, typeNamed(type)!, rev);
  }
  if (path !== undefined) {
    const entry = await requirePath(read, await peelTo(read, object, TREE, rev), path);
    if (entry.mode === MODES.submodule)
      throw revisionError('wrong-object-type', rev, 'is a submodule', "ask the submodule's own repository");
    object = read.objects.require(entry.id);
  }
  return { object: wanted ? await peelTo(read, object, wanted, rev) : object, isFixed };
}

/** Splits `A..B` and `A...B`. As in git, a side that is left out is HEAD. */
export function splitRange(
  rev: ByteString,
): { base: ByteString; rev: ByteString; isSymmetric: boolean } | undefined {
  const range = /^([^:]*?)(\.\.\.?)(.*)$/s.exec(rev);
  if (!range) return undefined;
  return { base: range[1] || 'HEAD', rev: range[3] || 'HEAD', isSymmetric: range[2] === '...' };
}

/** As in git, a full id comes before a ref, and a ref before an abbreviated id. */
async function resolveName(read: Read, given: ByteString, hint: ObjectType | undefined): Promise<Revision> {
  const { objects, snapshot } = read;
  if (isObjectId(given.toLowerCase(), objects.hash))
    return { object: objects.require(given.toLowerCase()), isFixed: true };
  // No ref has a space, and a query string turns the plus of `v1.0+build` into one.
  const name = given === '@' ? 'HEAD' : given.replaceAll(' ', '+');
  const refs = await snapshot.refs();
  for (const full of expansions(name)) {
    const value = resolveRef(refs, refs.get(full)?.value);
    if (value) return { object: objects.require(value.id), isFixed: false };
  }
  const described = DESCRIBED.exec(name)?.[1];
  const object = await resolveAbbreviation(read, described ?? name, described ? COMMIT : hint);
  if (object !== undefined) return { object, isFixed: false };
  throw name === 'HEAD'
    ? revisionError('revision-not-found', name, 'names a branch without commits', 'name another revision')
    : revisionError('revision-not-found', name, 'is no branch, tag or id here', 'check it, or push it first');
}

/** Of several objects with these digits, the only one that leads to the type `hint` is meant. */
async function resolveAbbreviation(
  { objects }: Read,
  digits: string,
  hint: ObjectType | undefined,
): Promise<Position | undefined> {
  if (!/^[0-9a-f]{4,}$/i.test(digits) || digits.length > 2 * objects.hash.length) return undefined;
  const prefix = digits.toLowerCase();
  const found = objects.startingWith(prefix);
  if (found.length <= 1) return found.at(0);
  const fitting = [];
  for (const object of found) {
    const type = objects.type((await objects.peel(object)).target);
    if (type === hint || (type === COMMIT && hint === TREE)) fitting.push(object);
  }
  if (fitting.length === 1) return fitting[0];
  throw new DhtError('ambiguous-id', `${found.length} ids start with ${prefix}; give more digits`, {
    prefix,
  });
}

/** `rev` is for the error's message. */
export async function peelTo(
  read: Read,
  start: Position,
  wanted: ObjectType,
  rev: ByteString,
): Promise<Position> {
  const { objects } = read;
  for (let object = start; ;) {
    const type = objects.type(object);
    if (type === wanted) return object;
    if (type === COMMIT && wanted === TREE) return objects.rootTree(object);
    if (type !== TAG) {
      const problem = `leads to a ${TYPE_NAMES[type]}`;
      throw revisionError('wrong-object-type', rev, problem, `name a ${TYPE_NAMES[wanted]}`);
    }
    object = objects.require(parseTag((await objects.reader.read(object)).data, objects.hash).object);
    if (read.due) await read.pause();
  }
}

async function ancestor(
  read: Read,
  start: Position,
  step: string,
  count: number,
  rev: ByteString,
): Promise<Position> {
  const [generations, parent] = step === '~' ? [count, 0] : [Math.min(count, 1), count - 1];
  let commit = start;
  for (let walked = 0; walked < generations; walked++) {
    const next = read.objects.parents(commit).at(parent);
    if (next === undefined)
      throw revisionError(
        'revision-not-found',
        rev,
        'asks for a parent that does not exist',
        'use a lower number',
      );
    commit = next;
    if (read.due) await read.pause();
  }
  return commit;
}

function revisionError(
  reason: 'invalid-argument' | 'revision-not-found' | 'wrong-object-type',
  given: ByteString,
  problem: string,
  advice: string,
): DhtError {
  const rev = shown(given.slice(0, 300));
  return new DhtError(reason, `"${rev}" ${problem}`, { rev, advice });
}
