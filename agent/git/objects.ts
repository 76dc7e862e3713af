// Finds, reads and checks the objects of a user's repository.
import { PassThrough } from 'node:stream';
import pLimit from 'p-limit';
import { ByteReader, decodeText, shown, type ByteString } from '../../shared/bytes.ts';
import { DhtError, hasCode, ignoring } from '../../shared/errors.ts';
import type { ObjectId } from '../../shared/git/object.ts';
import { BRANCHES, type RefName } from '../../shared/git/ref-name.ts';
import type { GraphCommit } from '../client/explain-api.ts';
import type { GitConfig } from './config.ts';
import type { Repository } from './repository.ts';
import { fromLines, toLines, type GitOptions } from './run.ts';

const MAX_SUBJECT = 200;
const MAX_QUICK_PACK_BYTES = 4 * 1024 * 1024;

/** Returns those of `ids` that the repository holds, with or without their history. */
export async function presentObjects(
  repository: Repository,
  ids: ObjectId[],
  options?: GitOptions,
): Promise<Set<ObjectId>> {
  if (ids.length === 0) return new Set();
  // Unlike cat-file, this never makes a partial clone fetch what it lacks.
  const flags = '--objects --no-object-names --no-walk --ignore-missing --missing=allow-any --filter=tree:0';
  const args = ['rev-list', ...flags.split(' '), '--stdin'];
  return new Set(fromLines(await repository.git(args, { ...options, input: toLines(ids) })));
}

/** One field of the object that each of `names` resolves to. For a name that has none, git answers `NAME missing`. */
export async function batchCheck(
  repository: Repository,
  field: 'objecttype' | 'objectname' | 'objectsize',
  names: ByteString[],
  options?: GitOptions,
): Promise<string[]> {
  if (names.length === 0) return [];
  const args = ['cat-file', '--buffer', `--batch-check=%(${field})`];
  return fromLines(await repository.git(args, { ...options, input: toLines(names) }));
}

/** Resolves revisions to object ids, and leaves out those that name no object. */
export async function resolveNames(
  repository: Repository,
  names: ByteString[],
  options: GitOptions,
): Promise<Map<ByteString, ObjectId>> {
  const answers = await batchCheck(repository, 'objectname', names, options);
  return new Map(names.flatMap((name, at) => (/^[0-9a-f]+$/.test(answers[at]) ? [[name, answers[at]]] : [])));
}

/** The parents and shortened subjects of the commits that `git rev-list FLAGS` lists. Missing `revisions` are skipped. */
export async function readSummaries(
  repository: Repository,
  flags: string[],
  revisions: string[],
  options: GitOptions,
): Promise<Omit<GraphCommit, 'roles'>[]> {
  const format = ['--no-commit-header', '--encoding=UTF-8', '--format=%H %P%x00%s'];
  const args = ['rev-list', ...flags, ...format, '--ignore-missing', '--stdin'];
  return fromLines(await repository.git(args, { ...options, input: toLines(revisions) })).map((line) => {
    const [links, subject = ''] = line.split('\0');
    const [id, ...parents] = links.trim().split(' ');
    return { id, parents, subject: decodeText(subject).slice(0, MAX_SUBJECT) };
  });
}

/** Throws if a branch among the cluster's `refs` does not point to a commit. The objects must be present. */
export async function checkBranches(
  repository: Repository,
  refs: (readonly [name: RefName, id: ObjectId | undefined])[],
  options?: GitOptions,
): Promise<void> {
  const branches = refs.filter(([name, id]) => id && name.startsWith(BRANCHES));
  const ids = branches.map(([, id]) => id!);
  const types = await batchCheck(repository, 'objecttype', ids, options);
  const at = types.findIndex((type) => type !== 'commit');
  if (at < 0) return;
  const ref = shown(branches[at][0]);
  const message = `the cluster's branch ${ref} names a ${types[at]}, not a commit; tell its operator`;
  throw new DhtError('malformed-object', message, { ref, type: types[at] });
}

/**
 * Git's connectivity check. Returns a message if an object that `ids` reach is missing. The walk may stop at `tips`,
 * which are values of refs. Without them git must read every ref's object first.
 */
export async function findGap(
  repository: Repository,
  config: GitConfig,
  ids: ObjectId[],
  options?: GitOptions & { tips?: ObjectId[] },
): Promise<string | undefined> {
  if (ids.length === 0) return undefined;
  const stops = options?.tips?.map((tip) => `^${tip}`) ?? [];
  const args = ['rev-list', '--objects', '--quiet', '--stdin'];
  if (stops.length === 0) args.push('--not', '--all');
  try {
    if (config.partial) {
      // A partial clone may lack trees and blobs, but neither tips nor commits.
      const present = await presentObjects(repository, ids, options);
      const absent = ids.find((id) => !present.has(id));
      if (absent) return `object ${absent} is missing`;
      args.push('--missing=allow-any');
    }
    await repository.git(args, { ...options, input: toLines([...ids, ...stops]) });
    return undefined;
  } catch (error) {
    if (!hasCode(error, 'INTERNAL')) throw error;
    return DhtError.from(error).message;
  }
}

/**
 * A quicker proof than `findGap` that `ids` have their whole history, for a few objects beyond `tips`. `git rev-list`
 * reads every directory of the tips, and `git pack-objects --sparse` only those that have changed. False proves nothing.
 */
export async function packsQuickly(
  repository: Repository,
  ids: ObjectId[],
  { tips, ...options }: GitOptions & { tips: ObjectId[] },
): Promise<boolean> {
  const flags =
    '--revs --sparse --no-use-bitmap-index --window=0 --compression=0 --delta-base-offset --quiet --stdout';
  const input = toLines([...ids, ...tips.map((tip) => `^${tip}`)]);
  let bytes = 0;
  try {
    // A directory that has moved is packed whole, which may take longer than the full check.
    for await (const piece of repository.stream(['pack-objects', ...flags.split(' ')], { ...options, input }))
      if ((bytes += piece.length) > MAX_QUICK_PACK_BYTES) return false;
    return true;
  } catch (error) {
    if (!hasCode(error, 'INTERNAL')) throw error;
    return false;
  }
}

/** The best common ancestor of two commits, or undefined if they share no history. */
export async function mergeBase(
  repository: Repository,
  ids: [ObjectId, ObjectId],
  signal?: AbortSignal,
): Promise<ObjectId | undefined> {
  return (await repository.git(['merge-base', ...ids], { signal }).catch(ignoring('INTERNAL')))?.trim();
}

interface LocalObject {
  type: string;
  data: Buffer;
}

/** Reads objects through one `git cat-file --batch`, which starts at the first `read` and runs until `close`. */
export class ObjectReader {
  private readonly requests = new PassThrough();
  private readonly mutex = pLimit(1);
  private readonly output: AsyncGenerator<Buffer>;
  private readonly answers: ByteReader;

  constructor(repository: Repository, signal?: AbortSignal) {
    this.output = repository.stream(['cat-file', '--batch'], { input: this.requests, signal });
    this.answers = new ByteReader(this.output);
  }

  /** `name` is an id or `TREE:PATH`. Returns undefined if the repository lacks the object. Concurrent reads are pipelined. */
  read(name: ByteString): Promise<LocalObject | undefined> {
    this.requests.write(`${name}\n`, 'latin1');
    return this.mutex(async () => {
      const { answers } = this;
      while (!answers.buffered.includes('\n')) await this.fill(answers.buffered.length + 1);
      const header = answers.take(answers.buffered.indexOf('\n') + 1);
      const [, type, size] = /^\w+ (\w+) (\d+)\n$/.exec(header.toString('latin1')) ?? [];
      if (size === undefined) return undefined;
      await this.fill(Number(size) + 1);
      return { type, data: answers.take(Number(size) + 1).subarray(0, -1) };
    });
  }

  async close(): Promise<void> {
    this.requests.end();
    await this.output.return(undefined);
  }

  private async fill(bytes: number): Promise<void> {
    if (!(await this.answers.fill(bytes))) throw new DhtError('git-failed', 'git cat-file ended early');
  }
}

/** Those of the commits `ids` that no ref reaches, or that the repository lacks. */
export async function unreachableCommits(
  repository: Repository,
  ids: ObjectId[],
  signal: AbortSignal,
): Promise<Set<ObjectId>> {
  const present = await presentObjects(repository, ids, { signal });
  const input = toLines(ids.filter((id) => present.has(id)));
  const beyondRefs = new Set(
    fromLines(await repository.git(['rev-list', '--stdin', '--not', '--all'], { input, signal })),
  );
  return new Set(ids.filter((id) => !present.has(id) || beyondRefs.has(id)));
}
