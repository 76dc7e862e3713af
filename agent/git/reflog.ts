// Reads the reflogs of remote-tracking refs, which tell when the user last fetched or pushed.
import { statSync } from 'node:fs';
import { join } from 'node:path';
import { decodeText } from '../../shared/bytes.ts';
import type { ObjectId } from '../../shared/git/object.ts';
import type { RefName } from '../../shared/git/ref-name.ts';
import type { Repository } from './repository.ts';
import { fromLines, toLines } from './run.ts';

interface ReflogEntry {
  ref: RefName;
  id: ObjectId;
  seconds: number;
  message: string;
}

const RECENT_SECONDS = 7 * 86_400;

async function entriesSince(
  repository: Repository,
  refs: RefName[],
  seconds: number,
  signal: AbortSignal,
): Promise<ReflogEntry[]> {
  if (refs.length === 0) return [];
  const format = ['--no-show-signature', '--date=unix', '--format=%H %gD %gs'];
  const args = ['log', '--walk-reflogs', `--max-age=${seconds}`, ...format, '--ignore-missing', '--stdin'];
  // Without any ref that exists, git would walk the reflog of HEAD.
  const wanted = new Set(refs);
  return fromLines(await repository.git(args, { input: toLines(refs), signal })).flatMap((line) => {
    const [, id, ref, time, message] = /^(\w+) ([^ ]+)@\{(\d+)\} (.*)/s.exec(line) ?? [];
    return wanted.has(ref) ? { ref, id, seconds: Number(time), message } : [];
  });
}

/** Those of `refs` that have been updated after `time`. */
export async function updatedAfter(
  repository: Repository,
  refs: RefName[],
  time: number,
  signal: AbortSignal,
): Promise<Set<RefName>> {
  const hasFiles = !statSync(join(repository.gitDir, 'reftable'), { throwIfNoEntry: false });
  // A file's time is finer than an entry's and needs no process. It is not enough, since `git gc` rewrites reflogs.
  const fileTime = (ref: RefName): number => {
    try {
      return Math.floor(statSync(join(repository.gitDir, 'logs', decodeText(ref))).mtimeMs);
    } catch {
      return 0;
    }
  };
  const candidates = hasFiles ? refs.filter((ref) => fileTime(ref) > time) : refs;
  const since = Math.floor(time / 1000) + (hasFiles ? 0 : 1);
  return new Set((await entriesSince(repository, candidates, since, signal)).map(({ ref }) => ref));
}

/** Returns a test of whether one of the remote-tracking `refs` lately got a value by the user's own `git push`. */
export async function ownPushes(
  repository: Repository,
  refs: RefName[],
  signal: AbortSignal,
): Promise<(ref: RefName, id: ObjectId) => boolean> {
  const entries = await entriesSince(
    repository,
    refs,
    Math.floor(Date.now() / 1000) - RECENT_SECONDS,
    signal,
  );
  const pushes = entries.filter(({ message }) => message === 'update by push');
  return (ref, id) => pushes.some((push) => push.ref === ref && push.id === id);
}
