// Gathers what a pushed pack's index is to say: its sorted ids, its commit graph and its tips.
import type { TimeSlice } from '../../../shared/async/time-slice.ts';
import { Column, WideColumn } from '../../../shared/column.ts';
import { generationOf } from '../../../shared/graph/object-graph.ts';
import { bucketOf, fanOutBits, type IndexContent, type IndexedCommit } from '../../odb/index-writer.ts';
import type { ObjectDatabase } from '../../odb/object-database.ts';
import type { Layout, WrittenChunks } from './chunk-writer.ts';
import type { ObjectChecker } from './object-checker.ts';
import { NONE, type IdNumber, type PushedPack } from './pushed-pack.ts';

interface IndexSource {
  pack: PushedPack;
  checker: ObjectChecker;
  layout: Layout;
  written: WrittenChunks;
  repository: ObjectDatabase;
  treeDepth: number;
  slice: TimeSlice;
}

export async function indexContent(source: IndexSource): Promise<IndexContent> {
  const { pack, checker, layout, written, treeDepth } = source;
  const { entries, counts } = layout;
  const { chunks, deltas, checksum } = written;
  /** The id's number for each link. The commit graph adds the external ones. */
  const ids = new Column(pack.memory);
  for (let ordinal = 0; ordinal < entries.length; ordinal++) ids.push(pack.idOf.get(entries.get(ordinal)));
  const { ordinals, ranks } = await sortIds(source, ids);
  const commit = await commitGraph(source, ids);

  function* tips(): Generator<number> {
    for (let ordinal = 0; ordinal < entries.length; ordinal++)
      if (!checker.isLinked(ids.get(ordinal))) yield ordinal;
  }
  return {
    summary: { chunks, counts, deltas, checksum, treeDepth },
    ordinalAt: (rank) => ordinals.get(rank),
    rankOf: (ordinal) => ranks.get(ordinal),
    idWord: (link, at) => pack.ids.word(ids.get(link), at),
    commit,
    external: ids.length - entries.length,
    tips: tips(),
  };
}

/** Sorts the ids into buckets by their first bits, and then each bucket by itself. */
async function sortIds(
  { pack, slice }: IndexSource,
  ids: Column,
): Promise<{ ordinals: Column; ranks: Column }> {
  const count = ids.length;
  const bits = fanOutBits(count);
  const wordOf = (ordinal: number, at: number): number => pack.ids.word(ids.get(ordinal), at) >>> 0;
  const [ordinals, ranks] = [new Column(pack.memory), new Column(pack.memory)];
  /** The next free rank of each bucket, which in the end is where the bucket ends. */
  const next = new Uint32Array(2 ** bits + 1);
  for (let ordinal = 0; ordinal < count; ordinal++) {
    next[1 + bucketOf(wordOf(ordinal, 0), bits)]++;
    if (ordinal % 1024 === 1023 && slice.due) await slice.yield();
  }
  for (let bucket = 1; bucket < next.length; bucket++) next[bucket] += next[bucket - 1];
  for (let ordinal = 0; ordinal < count; ordinal++) {
    ordinals.set(next[bucketOf(wordOf(ordinal, 0), bits)]++, ordinal);
    if (ordinal % 1024 === 1023 && slice.due) await slice.yield();
  }

  function byId(a: number, b: number): number {
    let at = 0;
    while (at < pack.hash.length / 4 - 1 && wordOf(a, at) === wordOf(b, at)) at++;
    return wordOf(a, at) - wordOf(b, at);
  }
  for (let bucket = 0, rank = 0; rank < count; bucket++) {
    const members = [];
    for (let at = rank; at < next[bucket]; at++) members.push(ordinals.get(at));
    for (const ordinal of members.sort(byId)) {
      ordinals.set(rank, ordinal);
      ranks.set(ordinal, rank++);
    }
    if (bucket % 128 === 127 && slice.due) await slice.yield();
  }
  return { ordinals, ranks };
}

/** Computes the generations, and adds to `ids` those of older packs that the commits link to. */
async function commitGraph(source: IndexSource, ids: Column): Promise<IndexContent['commit']> {
  const { pack, checker, layout, repository, slice } = source;
  const objects = layout.entries.length;
  const externalLinks = new Column(pack.memory, NONE);
  const generations = new WideColumn(pack.memory);
  function linkTo(id: IdNumber): number {
    const entry = pack.entryOf(id);
    if (entry !== NONE) return layout.ordinals.get(entry);
    if (externalLinks.get(id) === NONE) externalLinks.set(id, ids.push(id));
    return externalLinks.get(id);
  }
  function commit(ordinal: number): IndexedCommit {
    const { tree, parents, time } = checker.commit(layout.entries.get(ordinal));
    return { tree: linkTo(tree), parents: parents.map(linkTo), time, generation: generations.get(ordinal) };
  }
  const generation = (link: number): number =>
    link < objects
      ? generations.get(link)
      : repository.generation(repository.locate(pack.rawId(ids.get(link)), 0));

  // Git sends the newest commits first, so from the end most parents are done before their children.
  for (let last = layout.counts[0] - 1; last >= 0; last--) {
    for (const pending = [last]; pending.length > 0;) {
      const ordinal = pending[pending.length - 1];
      const { parents, time } = commit(ordinal);
      const ofParents = parents.map(generation);
      if (!ofParents.includes(0)) generations.set(pending.pop()!, generationOf(time, ofParents));
      for (const [at, parent] of parents.entries()) if (ofParents[at] === 0) pending.push(parent);
      if (slice.due) await slice.yield();
    }
  }
  return commit;
}
