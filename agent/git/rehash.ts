// Computes the ids of a few objects again, in a repository whose pack index git has not verified. Git trusts an index.
import { ByteReader } from '../../shared/bytes.ts';
import { DhtError } from '../../shared/errors.ts';
import { BLOB, objectHasher, SHA1, SHA256, TREE, typeNamed, type ObjectId } from '../../shared/git/object.ts';
import { checkTree } from '../../shared/git/tree-check.ts';
import { MAX_OBJECT } from './limits.ts';
import type { Repository } from './repository.ts';
import { toLines, type GitOptions } from './run.ts';

/** A blob of any size is hashed in pieces, but any other object is held whole. */
const MAX_HELD_BYTES = 64 * 1024 * 1024;
const NEWLINE = 0x0a;

interface RehashOptions extends Pick<GitOptions, 'signal' | 'env'> {
  /** Also refuses a tree that is unsafe to check out. */
  checksTrees?: boolean;
}

/** Throws unless the objects `tips`, and those that tags among them name, have the ids under which git finds them. */
export function rehashTips(repository: Repository, tips: ObjectId[], options: RehashOptions): Promise<void> {
  return rehash(repository, tips, ['--filter=tree:0'], options);
}

/** The same for a commit or its tag, with all of its trees and files. */
export function rehashCheckout(repository: Repository, id: ObjectId, options: RehashOptions): Promise<void> {
  return rehash(repository, [id], [], options);
}

/** Git makes the list from the very objects that are hashed, so if they are all right, the list is complete. */
async function rehash(
  repository: Repository,
  ids: ObjectId[],
  flags: string[],
  { signal, env, checksTrees }: RehashOptions,
): Promise<void> {
  const options = { signal, env: { ...env, GIT_ALLOC_LIMIT: String(MAX_OBJECT.bytes), GIT_FLUSH: '0' } };
  const listing = ['rev-list', '--objects', '--no-object-names', '--no-walk', ...flags, '--stdin'];
  const list = repository.stream(listing, { ...options, input: toLines(ids) });
  const output = repository.stream(['cat-file', '--batch', '--buffer'], { ...options, input: list });
  try {
    const reader = new ByteReader(output);
    while (await reader.fill(1)) await rehashNext(reader, checksTrees);
  } finally {
    await output.return(undefined);
    await list.return(undefined);
  }
}

/** Reads one answer of `git cat-file --batch`. */
async function rehashNext(reader: ByteReader, checksTrees = false): Promise<void> {
  const fill = async (bytes: number): Promise<void> => {
    if (!(await reader.fill(bytes))) throw new DhtError('git-failed', 'git cat-file ended early');
  };
  while (!reader.buffered.includes(NEWLINE)) await fill(reader.buffered.length + 1);
  const header = reader.take(reader.buffered.indexOf(NEWLINE) + 1).toString('latin1');
  const [id, typeName, sizeText] = header.trimEnd().split(' ');
  const [type, size] = [typeNamed(typeName), Number(sizeText)];
  if (!type) throw new DhtError('damaged-cached-pack', `the cached pack lacks the object ${id}`, { id });
  if (type !== BLOB && size > MAX_HELD_BYTES)
    throw new DhtError('too-large', `the ${typeName} ${id} is too large to be checked by itself`, { id });
  const hash = id.length === SHA256.zero.length ? SHA256 : SHA1;
  if (type === TREE && checksTrees) {
    await fill(size);
    checkTree(reader.buffered.subarray(0, size), hash.length, () => {});
  }
  const hasher = objectHasher(hash, type, size);
  for (let missing = size; missing > 0;) {
    if (reader.buffered.length === 0) await fill(1);
    const piece = reader.take(Math.min(missing, reader.buffered.length));
    hasher.update(piece);
    missing -= piece.length;
  }
  if (reader.buffered.length === 0) await fill(1);
  reader.take(1);
  if (hasher.digest('hex') !== id)
    throw new DhtError('damaged-cached-pack', `the node's index gives another object the id ${id}`, { id });
}
