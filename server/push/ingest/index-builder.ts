import { Bitset } from '../../../shared/bitset.ts';
import { BloomFilter } from '../../../shared/bloom-filter.ts';
import { generationOf } from '../../../shared/graph/object-graph.ts';
import { readBitmapFile } from '../../../shared/pack/bitmap-file.ts';
import { encodeEwah, xorEwah } from '../../../shared/pack/ewah.ts';
import { encodeRecord, stored } from '../../backend/records.ts';
import type { ObjectDatabase } from '../../odb/object-database.ts';
import { bucketOf, PackIndex } from '../../odb/pack-index.ts';
import { namedFile, type NamedFile } from '../../odb/stored-files.ts';
import type { Layout, WrittenChunks } from './chunk-writer.ts';
import type { ObjectChecker } from './object-checker.ts';
import { NONE, type IdNumber, type PushedPack } from './pushed-pack.ts';

/** This gives under 1% false positives. */
const OBJECT_FILTER_BITS = 10;
/** This gives about one in 100,000, because an agent tests thousands of commits against many filters. */
const COMMIT_FILTER_BITS = 24;
/** In a smaller filter, two ids too often have all their probes in common. */
const MIN_FILTER_COMMITS = 64;

interface IndexSource {
  pack: PushedPack;
  checker: ObjectChecker;
  layout: Layout;
  written: WrittenChunks;
  repository: ObjectDatabase;
  treeDepth: number;
}

export function buildIndex(source: IndexSource): NamedFile {
  const { pack, checker, layout, written, treeDepth } = source;
  const { entries, counts } = layout;
  const objects = BloomFilter.sized(entries.length, OBJECT_FILTER_BITS);
  const commits = BloomFilter.sized(Math.max(counts[0], MIN_FILTER_COMMITS), COMMIT_FILTER_BITS);
  const tips: number[] = [];
  for (const [ordinal, entry] of entries.entries()) {
    const id = pack.idOf[entry];
    objects.add(pack.ids.raw, id * pack.hash.length);
    if (ordinal < counts[0]) commits.add(pack.ids.raw, id * pack.hash.length);
    if (!checker.isLinked(id)) tips.push(ordinal);
  }
  const { chunks, deltas, checksum } = written;
  const record = {
    chunks,
    counts,
    deltas,
    objects,
    commits,
    tips,
    checksum,
    treeDepth,
    ...sortedIds(source),
  };
  return namedFile('index', encodeRecord(stored.PackIndex, { ...record, ...commitGraph(source) }));
}

function sortedIds({ pack, layout: { entries } }: IndexSource): stored.PackIndex.$Properties {
  const { raw } = pack.ids;
  const { length } = pack.hash;
  const starts = entries.map((entry) => pack.idOf[entry] * length);
  const ordinals = [...entries.keys()].sort((a, b) => {
    let same = 0;
    while (same < length - 1 && raw[starts[a] + same] === raw[starts[b] + same]) same++;
    return raw[starts[a] + same] - raw[starts[b] + same];
  });
  // Each bucket gets a few ids.
  const bits = Math.min(24, Math.max(0, 30 - Math.clz32(entries.length)));
  const fanOut = new Array<number>(2 ** bits).fill(0);
  const ids = Buffer.alloc(entries.length * length);
  for (const [rank, ordinal] of ordinals.entries()) {
    raw.copy(ids, rank * length, starts[ordinal], starts[ordinal] + length);
    fanOut[bucketOf(raw, starts[ordinal], bits)]++;
  }
  return { ids, ordinals, fanOut };
}

function commitGraph({ pack, checker, layout, repository }: IndexSource): stored.PackIndex.$Properties {
  const objects = layout.entries.length;
  const external: IdNumber[] = [];
  const linkTo = (id: IdNumber): number => {
    const entry = pack.entryOf(id);
    return entry === NONE ? objects + external.push(id) - 1 : layout.ordinals[entry];
  };
  const commits = layout.entries.slice(0, layout.counts[0]).map((entry) => checker.commits.get(entry)!);
  const trees = commits.map(({ tree }) => linkTo(tree));
  const parents = commits.map((commit) => commit.parents.map(linkTo));

  const generations = new Array<number>(commits.length).fill(0);
  const generation = (link: number): number =>
    link < objects
      ? generations[link]
      : repository.generation(repository.locate(pack.rawId(external[link - objects]), 0));
  const pending = [...commits.keys()];
  for (let commit = pending.at(-1); commit !== undefined; commit = pending.at(-1)) {
    const waiting = parents[commit].filter((link) => generation(link) === 0);
    for (const parent of waiting) pending.push(parent);
    if (waiting.length > 0) continue;
    generations[commit] = generationOf(commits[commit].time, parents[commit].map(generation));
    pending.pop();
  }
  return {
    times: commits.map(({ time }) => time),
    generations,
    trees,
    parentCounts: parents.map(({ length }) => length),
    parents: parents.flat(),
    external: Buffer.concat(external.map((id) => pack.rawId(id))),
  };
}

/** Renumbers the bitmaps that Git wrote for a pack, from its order of objects to the stored one. */
export function buildBitmaps(file: Buffer, { pack, layout }: IndexSource, indexFile: NamedFile): NamedFile {
  const index = new PackIndex(indexFile.bytes, pack.hash);
  // Renumbering commutes with XOR, so each entry is converted as it stands.
  const bitmaps = readBitmapFile(file, pack.hash).map(({ commit, xorOffset, ewah }) => {
    const original = new Bitset(index.objects);
    const renumbered = new Bitset(index.objects);
    xorEwah(ewah, original);
    for (let bit = original.next(0); bit >= 0; bit = original.next(bit + 1))
      renumbered.add(layout.ordinals[bit]);
    return { commit: index.ordinalAtRank(commit), xorOffset, ewah: encodeEwah(renumbered) };
  });
  return namedFile('bitmaps', encodeRecord(stored.Bitmaps, { bitmaps }));
}
