import { readFileSync, rmSync } from 'node:fs';
import { expect, test } from 'vitest';
import { TreeChecker } from '../../../agent/pack-cache/tree-proof/proof.ts';
import { hashAlgorithm } from '../../../shared/git/object.ts';
import { PACK_HEADER_BYTES } from '../../../shared/pack/entry.ts';
import { entryOffsets } from '../../../shared/pack/index-file.ts';
import { readObjects } from '../../support/git-objects.ts';
import { randomHistory } from '../../support/history.ts';
import { commitOf, idOf, offsetEntry, packOf, thinEntry, treeOf, wholeEntry } from '../../support/packs.ts';
import { Random } from '../../support/random.ts';
import { sandbox } from '../../support/sandbox.ts';

/** Gives the pack to a proof in random pieces. Reading what has not arrived is a failure. */
function prove(pack: Buffer, offsets: Iterable<number>, idLength = 20, cacheBytes?: number) {
  const random = new Random(pack.length);
  const source = {
    length: 0,
    subarray(start: number, end: number) {
      if (end > source.length) expect.unreachable('it read beyond what has arrived');
      return pack.subarray(start, end);
    },
  };
  const proof = new TreeChecker(source, idLength, cacheBytes);
  while (source.length < pack.length) {
    proof.advance();
    source.length = Math.min(pack.length, source.length + random.below(200));
  }
  proof.conclude(offsets);
}

function proveEntries(entries: Buffer[], cacheBytes?: number) {
  const offsets = entries.map((_, at) => PACK_HEADER_BYTES + Buffer.concat(entries.slice(0, at)).length);
  prove(packOf(entries), offsets, 20, cacheBytes);
}

const fileNamed = (name: string) => ['100644', name, idOf('blob', 'text')];
const treeWith = (name: string) =>
  treeOf(fileNamed(name), ...Array.from({ length: 12 }, (_, at) => fileNamed(`x${10 + at}`)));
const [safe, other, unsafe] = ['.gif', '.gig', '.git'].map(treeWith);
const safeEntry = wholeEntry('tree', safe);
const blob = wholeEntry('blob', 'text');
const commit = commitOf(idOf('tree', safe));

test.each([
  ['sha1', 1, undefined],
  ['sha1', 2, 1000],
  ['sha256', 3, 1000],
] as const)('a random %s history (seed %i) is proved with a cache of %s bytes', async (hash, seed, cache) => {
  const box = sandbox();
  await randomHistory(box, 'repo.git', { seed, hash });
  const objects = await readObjects(box, 'repo.git');
  const input = ['commit', 'tag', 'tree', 'blob']
    .flatMap((type) => objects.flatMap((object) => (object.type === type ? `${object.id}\n` : [])))
    .join('');
  // Git keeps the order of its input only for objects that no tag names.
  rmSync(box.path('repo.git/refs/tags'), { recursive: true });
  const args = ['pack-objects', '--no-reuse-object', '--delta-base-offset', box.path('test')];
  const name = `test-${(await box.gitBytes('repo.git', args, { input })).toString().trim()}`;
  expect(await box.git('repo.git', 'verify-pack', '-v', box.path(`${name}.idx`))).toMatch(/ tree .* 2 \w+\n/);
  const { length } = hashAlgorithm(hash);
  const offsets = entryOffsets(readFileSync(box.path(`${name}.idx`)), length);
  expect(() => prove(readFileSync(box.path(`${name}.pack`)), offsets, length, cache)).not.toThrow();
});

test.each([
  ['no entry', []],
  ['no blob', [wholeEntry('commit', commit), safeEntry]],
  ['a delta on a tree', [safeEntry, offsetEntry(safeEntry.length, safe, other), blob]],
  ['a blob that looks like an unsafe tree', [safeEntry, wholeEntry('blob', unsafe)]],
  ['a commit without a message', [wholeEntry('commit', commit.slice(0, -3))]],
])('a pack with %s is proved', (_, entries) => {
  expect(() => proveEntries(entries)).not.toThrow();
});

test.each([
  ['an unsafe tree', [wholeEntry('tree', unsafe), blob], /unsafe to check out/],
  ['an unsafe tree as its last entry', [safeEntry, wholeEntry('tree', unsafe)], /unsafe to check out/],
  ['a name twice', [wholeEntry('tree', treeWith('x15'))], /two entries/],
  ['a tree after a blob', [blob, safeEntry], /blobs are not last/],
  [
    'a delta on a tree after a blob',
    [safeEntry, blob, offsetEntry(safeEntry.length + blob.length, safe, unsafe)],
    /blobs are not last/,
  ],
  ['a delta by id before the blobs', [safeEntry, thinEntry('tree', unsafe, safe), blob], /not at an offset/],
  ['a delta by id among the blobs', [safeEntry, blob, thinEntry('tree', unsafe, safe)], /not at an offset/],
  ['a NUL in a header', [wholeEntry('commit', commit.replace('author A', 'author \0'))], /NUL/],
  ['a header without an end', [wholeEntry('commit', commit.slice(0, -4))], /no end/],
])('a pack with %s is not proved', (_, entries, reason) => {
  expect(() => proveEntries(entries)).toThrow(reason);
});

test.each([undefined, 1])(
  'an unsafe tree at the end of a chain is found with a cache of %s bytes',
  (cache) => {
    const middle = offsetEntry(safeEntry.length, safe, other);
    const entries = [safeEntry, middle, offsetEntry(middle.length, other, unsafe), blob];
    expect(() => proveEntries(entries, cache)).toThrow(/unsafe to check out/);
  },
);
