import type { TimeSlice } from '../../shared/async/time-slice.ts';
import { encodeText, shown, type ByteString } from '../../shared/bytes.ts';
import { DhtError } from '../../shared/errors.ts';
import { COMMIT, TYPE_NAMES, type ObjectId } from '../../shared/git/object.ts';
import { BRANCHES, isValidRefName, type RefName } from '../../shared/git/ref-name.ts';
import { reachesAll } from '../../shared/graph/commit-range.ts';
import type { LogRecord, RefValue } from '../../shared/reftable/records.ts';
import { unixTime } from '../backend/records.ts';
import type { ObjectDatabase } from '../odb/object-database.ts';
import { chooseDefaultBranch, defaultBranch, setHead } from './default-branch.ts';
import type { Draft } from './draft.ts';

/** Ends the log message of an update that was not a fast-forward. */
export const FORCED = ' (forced)';
const MAX_IDENTITY_LENGTH = 200;

/** The zero id stands for an absent ref. */
export interface RefUpdate {
  name: RefName;
  oldId: ObjectId;
  newId: ObjectId;
}

export interface Identity {
  name: string;
  email: string;
}

export interface ValidUpdate extends RefUpdate {
  refusal?: undefined;
  value: RefValue;
  /** The update is not a fast-forward. */
  forced: boolean;
}

/** An update after the checks that do not depend on the current refs. */
export type ValidatedUpdate = ValidUpdate | (RefUpdate & { refusal: string });

/**
 * Returns why an update is refused, or undefined. It sees the very state that the update would be committed to, and
 * only updates whose old value is current. It is called again if the commit is retried.
 */
export type UpdateCheck = (update: ValidUpdate, state: Readonly<Draft>) => string | undefined;

export interface RefTransaction {
  updates: ValidatedUpdate[];
  atomic: boolean;
  who: Identity;
  /** The message for the ref history. */
  action: string;
  mirroring?: Mirroring;
  checks: readonly UpdateCheck[];
}

/** Marks the updates of a mirror's sync, which may also move HEAD and delete the default branch. */
export interface Mirroring {
  upstream: string;
  head: RefName | undefined;
}

export function readOnlyMirror(upstream: string, advice = 'push there'): DhtError {
  const message = `this repository is a mirror of ${upstream}; ${advice}`;
  return new DhtError('mirror-is-read-only', message, { upstream });
}

export function refuseIfMirror({ upstream }: { upstream: string }, advice?: string): void {
  if (upstream) throw readOnlyMirror(upstream, advice);
}

/** Why each update was refused, or undefined where it was applied. */
export type Refusals = (string | undefined)[];

export async function validateUpdates(
  objects: ObjectDatabase,
  updates: RefUpdate[],
  slice: TimeSlice,
): Promise<ValidatedUpdate[]> {
  const counts = new Map<RefName, number>();
  for (const { name } of updates) counts.set(name, (counts.get(name) ?? 0) + 1);
  const validated: ValidatedUpdate[] = [];
  for (const update of updates) {
    const twice = counts.get(update.name)! > 1;
    if (twice) validated.push({ ...update, refusal: 'the push names this ref twice' });
    else validated.push(await validate(objects, update, slice));
    if (slice.due) await slice.yield();
  }
  return validated;
}

async function validate(
  objects: ObjectDatabase,
  update: RefUpdate,
  slice: TimeSlice,
): Promise<ValidatedUpdate> {
  const { name, oldId, newId } = update;
  const refuse = (refusal: string): ValidatedUpdate => ({ ...update, refusal });
  if (!isValidRefName(name))
    return refuse('invalid ref name; use refs/KIND/NAME as "git check-ref-format" allows');
  if (newId === objects.hash.zero) return { ...update, value: { kind: 'deleted' }, forced: false };
  const position = objects.find(newId);
  if (position === undefined) return refuse(`missing object ${newId}, which is neither pushed nor stored`);
  const type = objects.type(position);
  if (name.startsWith(BRANCHES) && type !== COMMIT)
    return refuse(`a branch must name a commit, not a ${TYPE_NAMES[type]}`);

  const { target } = await objects.peel(position);
  const peeled = target === position ? undefined : objects.id(target);
  const value: RefValue = { kind: 'id', id: newId, peeled };
  if (oldId === objects.hash.zero) return { ...update, value, forced: false };
  const old = objects.find(oldId);
  const forward =
    old !== undefined &&
    type === COMMIT &&
    objects.type(old) === COMMIT &&
    (await reachesAll(objects, [position], [old], slice));
  return { ...update, value, forced: !forward };
}

/** Applies the updates that are not refused as the draft's next version. The version stays as it is if no ref changes. */
export async function applyTransaction(
  draft: Draft,
  transaction: RefTransaction,
  slice: TimeSlice,
): Promise<Refusals> {
  const { updates, atomic, who, action, mirroring } = transaction;
  if (!mirroring) refuseIfMirror(draft);
  else if (mirroring.upstream !== draft.upstream)
    throw new DhtError('repository-changed', "the mirror's upstream was changed during this sync");
  const { zero } = draft.base.hash;
  const updateIndex = draft.version + 1;
  const stamp = {
    committer: logText(who.name),
    email: logText(who.email),
    time: unixTime(),
    zoneMinutes: 0,
  };
  const refusals: Refusals = updates.map(({ refusal }) => refusal);
  const undos: (() => void)[] = [];
  const logs: LogRecord[] = [];
  const rollBack = (): void => undos.reverse().forEach((undo) => undo());
  try {
    // Deletions go first, so that one push can replace `a` by `a/b`.
    for (const deleting of [true, false]) {
      for (const [index, update] of updates.entries()) {
        const { name, oldId, newId } = update;
        if (update.refusal !== undefined || (newId === zero) !== deleting) continue;
        refusals[index] = refusalOf(draft, update, transaction);
        if (refusals[index] !== undefined || oldId === newId) continue;
        undos.push(draft.refs.set({ name, updateIndex, value: update.value }));
        const message = action + (update.forced ? FORCED : '');
        logs.push({ name, updateIndex, entry: { oldId, newId, ...stamp, message } });
        if (slice.due) await slice.yield();
      }
    }
    if (atomic && refusals.some((refusal) => refusal !== undefined)) {
      rollBack();
      return refusals.map((refusal) => refusal ?? 'atomic push failed, because another ref was refused');
    }
    const written = logs.map(({ name }) => name);
    const head = mirroring?.head ?? chooseDefaultBranch(draft, written, mirroring !== undefined);
    if (head !== defaultBranch(draft) && (mirroring || logs.length > 0)) setHead(draft, head, updateIndex);
    else if (logs.length === 0) return refusals;
  } catch (error) {
    rollBack();
    throw error;
  }
  draft.version = updateIndex;
  for (const log of logs) draft.logs.push(log);
  return refusals;
}

function refusalOf(draft: Draft, update: ValidUpdate, transaction: RefTransaction): string | undefined {
  const { checks, mirroring } = transaction;
  const { refs, base } = draft;
  const { name, oldId, newId } = update;
  const { zero } = base.hash;
  const value = refs.get(name);
  const current = value?.kind === 'id' ? value.id : zero;
  if (current !== oldId) {
    return `${current === zero ? 'the ref has been deleted' : `the ref has moved to ${current}`}; fetch first`;
  }
  for (const check of checks) {
    const refusal = check(update, draft);
    if (refusal !== undefined) return refusal;
  }
  if (newId === zero) {
    return value && !mirroring && name === defaultBranch(draft)
      ? 'this is the default branch; choose another first, with "git dht repo set-head"'
      : undefined;
  }
  const conflict = value ? undefined : refs.conflictWith(name);
  return conflict && `it cannot exist beside ${shown(conflict)}; delete that or choose another name`;
}

function logText(text: string): ByteString {
  return encodeText(text.slice(0, MAX_IDENTITY_LENGTH).replace(/\p{Cc}/gu, ' '));
}
