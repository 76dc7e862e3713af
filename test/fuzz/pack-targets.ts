import assert from 'node:assert/strict';
import { FORMAT, PAGED_FORMAT, stored } from '../../server/backend/records.ts';
import { readBitmaps } from '../../server/odb/bitmaps.ts';
import { checkLinks } from '../../server/odb/link-check.ts';
import { PackIndex } from '../../server/odb/pack-index.ts';
import { PageCache } from '../../server/odb/page-cache.ts';
import { TimeSlice } from '../../shared/async/time-slice.ts';
import { Bitset } from '../../shared/bitset.ts';
import { checkGitmodules } from '../../shared/git/gitmodules.ts';
import { digest, SHA1, TYPE_NAMES } from '../../shared/git/object.ts';
import { encodeDelta } from '../../shared/pack/delta-encoder.ts';
import { applyDelta, applyDeltaInPieces, decodeDeltaHeader } from '../../shared/pack/delta.ts';
import { encodeEwah, xorEwah } from '../../shared/pack/ewah.ts';
import { MemoryPacks } from '../support/memory-packs.ts';
import { noise } from '../support/noise.ts';
import { oldIndexOf } from '../support/old-index.ts';
import { appendingEntry, commitOf, idOf, packOf, treeOf, wholeEntry } from '../support/packs.ts';
import type { Target } from './run.ts';

const GITMODULES =
  '[submodule "a.b"]\n\tpath = a # c\n\turl = "../a\\\n.git"\n[submodule.x]\nurl=https://u@h/x\nupdate = none\n';
const inner = treeOf(['100644', 'file', idOf('blob', 'text!?')]);
const root = treeOf(
  ['100644', '.gitmodules', idOf('blob', GITMODULES)],
  ['160000', 'a', '12'.repeat(20)],
  ['120000', 'dir.link', idOf('blob', 'text')],
  ['40000', 'dir', idOf('tree', inner)],
);
const first = commitOf(idOf('tree', inner));
const second = commitOf(idOf('tree', root), idOf('commit', first));
const tag = `object ${idOf('commit', second)}\ntype commit\ntag v1\ntagger A <a@example.com> 1 +0000\n\nm\n`;
const OBJECTS = [
  ['tag', tag],
  ['commit', second],
  ['commit', first],
  ['tree', root],
  ['tree', inner],
  ['blob', GITMODULES],
] as const;
const text = wholeEntry('blob', 'text');
const ENTRIES = [
  appendingEntry(idOf('blob', 'text!'), 'text!', '?'),
  text,
  appendingEntry(text.length, 'text', '!'),
  ...OBJECTS.map(([type, content]) => wholeEntry(type, content)),
];

export const SAMPLE = { pack: packOf(ENTRIES), first: idOf('commit', first), second: idOf('commit', second) };

/** What is accepted must read back under its own id, with all that it links to. */
async function ingestAndRead(...packs: Buffer[]) {
  const repository = new MemoryPacks();
  for (const pack of packs) await repository.ingest(pack);
  await assert
    .doesNotReject(async () => {
      const objects = await repository.objects();
      for (let position = 0; position < objects.size; position++) {
        const { type, data } = await objects.reader.read(position);
        assert.equal(idOf(TYPE_NAMES[type], data), objects.id(position));
      }
      await checkLinks(objects, { firstPack: 0, tips: [] }, new TimeSlice());
    })
    .catch((cause) => assert.fail(`an accepted pack is unsound: ${cause}`));
}

const bitsOf = (...ranges: number[][]) => {
  const bits = new Bitset();
  for (const [start, end] of ranges) bits.addRange(start, end);
  return encodeEwah(bits, 1024);
};
const EWAHS = [bitsOf([0, 300], [700, 705]), bitsOf([3, 4], [500, 1024]), bitsOf()];

function checkBits(bits: Bitset) {
  const again = new Bitset();
  xorEwah(encodeEwah(bits, 1024), again, 1024);
  assert.deepEqual([...again], [...bits]);
}

const PAGES = PageCache.create(0);

async function twoIndexes() {
  const repository = new MemoryPacks();
  await repository.ingest(SAMPLE.pack);
  await repository.ingest(packOf([wholeEntry('commit', commitOf(idOf('tree', root), SAMPLE.second))]));
  const { packs } = await repository.objects();
  return packs.map((pack) => ({ pack, record: repository.files.get(pack.ref.index)! }));
}

/** Reads all that an index says, and returns what its lookups of its own ids give. */
async function readIndex(bytes: Buffer) {
  const index = await PackIndex.decode(bytes, SHA1, PAGES);
  const found = [];
  for (let ordinal = 0; ordinal < index.objects; ordinal++) {
    found.push(index.find(index.rawId(ordinal), 0));
    assert(index.type(ordinal) in TYPE_NAMES && index.chunks[index.chunkOf(ordinal)]);
    if (TYPE_NAMES[index.type(ordinal)] !== 'commit') continue;
    assert(Number.isFinite(index.time(ordinal) + index.generation(ordinal)));
    for (const link of [index.tree(ordinal), ...index.parents(ordinal)])
      assert.equal(index.rawId(link).length, 20);
  }
  return { index, found };
}

export const PACK_TARGETS: Record<string, () => Target | Promise<Target>> = {
  // The checksum is made right again, so that what lies behind it is reached.
  pack: () => ({
    samples: [SAMPLE.pack.subarray(0, -20)],
    check: (body) => ingestAndRead(Buffer.concat([body, digest(SHA1, body)])),
  }),

  object: () => ({
    samples: OBJECTS.map(([, content]) => Buffer.from(content)),
    check: (content, sample) => ingestAndRead(SAMPLE.pack, packOf([wholeEntry(OBJECTS[sample][0], content)])),
  }),

  gitmodules: () => ({ samples: [Buffer.from(GITMODULES)], check: checkGitmodules }),

  delta() {
    const base = noise('base', 70_000);
    const edited = Buffer.concat([base.subarray(300, 900), noise('new', 40), base, base.subarray(69_000)]);
    return {
      samples: [edited, base.subarray(5, 99)].map((target) => encodeDelta(base, target, 1000)!),
      check(delta) {
        const inPieces = () =>
          Buffer.concat(Array.from(applyDeltaInPieces(base, delta), (piece) => Buffer.from(piece)));
        let result: Buffer;
        try {
          result = applyDelta(base, delta, 2 ** 24);
        } catch (error) {
          if (error.code !== 'LIMIT') assert.throws(inPieces, { message: error.message });
          throw error;
        }
        assert.equal(result.length, decodeDeltaHeader(delta).resultSize);
        assert.doesNotThrow(() => assert(result.equals(inPieces())));
      },
    };
  },

  // An index of format 2 is never checked as a whole, so a wrong one must only stay within its bounds.
  index: async () => ({ samples: (await twoIndexes()).map(({ record }) => record), check: readIndex }),

  oldIndex: async () => ({
    samples: (await twoIndexes()).map(({ pack, record }) => oldIndexOf(pack, record)),
    async check(bytes) {
      const { index, found } = await readIndex(bytes);
      assert.deepEqual(found, [...found.keys()]);
      for (const tip of index.tips) assert(tip < index.objects);
    },
  }),

  storedBitmaps: () => ({
    samples: [
      { format: FORMAT, bitmaps: EWAHS.map((ewah, i) => ({ commit: i, xorOffset: i, ewah })) },
      {
        format: PAGED_FORMAT,
        bitmaps: EWAHS.map((ewah, i) => ({ commit: i, xorOffset: i, words: ewah.length / 4 })),
        pages: { words: Buffer.concat(EWAHS).length / 4, inline: Buffer.concat(EWAHS) },
      },
    ].map((record) => Buffer.from(stored.Bitmaps.encode(record).finish())),
    check(bytes) {
      const { list } = readBitmaps(bytes, PAGES);
      for (const commit of [0, 1, 2]) if (list.has(commit)) checkBits(list.read(commit, 1024));
    },
  }),
};
