import { deflateSync } from 'node:zlib';
import { expect, test, vi } from 'vitest';
import { PageCache } from '../../../server/odb/page-cache.ts';
import { Budget } from '../../../server/worker/budget.ts';
import { BLOB } from '../../../shared/git/object.ts';
import { encodeWholeHeader } from '../../../shared/pack/entry.ts';
import { hold } from '../../integration/housekeeping/fixtures.ts';
import { sandbox } from '../../support/sandbox.ts';
import { watchedNode } from '../../support/watched-node.ts';
import { wireClient } from '../../support/wire-client.ts';
import { MemoryPacks } from '../../support/memory-packs.ts';
import { noise } from '../../support/noise.ts';
import { appendingEntry, idOf, packOf, wholeEntry } from '../../support/packs.ts';

// A broken hash, for which a final "?" is a "!", and an empty tree is an empty blob.
vi.mock('../../../shared/git/object.ts', async (original) => {
  const real = await original();
  const objectHasher = (hash, type, size) => {
    const hasher = real.objectHasher(hash, size === 0 ? real.BLOB : type, size);
    let left = size;
    const broken = {
      update(bytes: Buffer) {
        const ends = (left -= bytes.length) === 0 && bytes.at(-1) === 0x3f;
        hasher.update(ends ? Buffer.concat([bytes.subarray(0, -1), Buffer.from('!')]) : bytes);
        return broken;
      },
      digest: () => hasher.digest(),
    };
    return broken;
  };
  return { ...real, objectHasher };
});

const base = wholeEntry('blob', 'text');
const whole = (end: string) => wholeEntry('blob', `text${end}`);
const delta = (end: string) => appendingEntry(idOf('blob', 'text'), 'text', end);
const large = (end: string) =>
  wholeEntry('blob', Buffer.concat([Buffer.alloc(17 * 2 ** 20), Buffer.from(end)]));
const COLLISION = 'already exists with other content';

test.each([
  ['whole objects', whole, whole],
  ['a whole object and a delta', whole, delta],
  ['a delta and a whole object', delta, whole],
  ['deltas', delta, delta],
])('%s of one id must have the same content', async (_, first, second) => {
  const repository = new MemoryPacks();
  await expect(repository.ingest(packOf([base, first('!'), second('?')]))).rejects.toThrow(COLLISION);
  expect(repository.files.size).toBe(0);
  await repository.ingest(packOf([base, first('!'), second('!')]));
  await expect(repository.ingest(packOf([second('?')]))).rejects.toThrow(
    `${idOf('blob', 'text!')} ${COLLISION}`,
  );
  await repository.ingest(packOf([second('!')]));
});

test('objects of one id must have the same type', async () => {
  const repository = new MemoryPacks();
  const [blob, tree] = [wholeEntry('blob', ''), wholeEntry('tree', '')];
  await expect(repository.ingest(packOf([blob, tree]))).rejects.toThrow(COLLISION);
  await repository.ingest(packOf([blob]));
  await expect(repository.ingest(packOf([tree]))).rejects.toThrow(COLLISION);
});

test('objects too large for memory are compared to their last byte', async () => {
  const repository = new MemoryPacks();
  await repository.ingest(packOf([large('!')]));
  await expect(repository.ingest(packOf([large('?')]))).rejects.toThrow(COLLISION);
});

test('an object that comes again as it is stored is inflated only to be named', async () => {
  const repository = new MemoryPacks();
  const content = Buffer.alloc(2 ** 20);
  const again = (entry: Buffer) =>
    repository.ingest(packOf([entry]), { budget: new Budget(1.5 * content.length) });
  await again(wholeEntry('blob', content));
  await again(wholeEntry('blob', content));
  const otherwise = Buffer.concat([
    encodeWholeHeader(BLOB, content.length),
    deflateSync(content, { level: 1 }),
  ]);
  await expect(again(otherwise)).rejects.toThrow();
  await repository.ingest(packOf([otherwise]));
});

test('a delta is compared with a stored object that has another base', async () => {
  const repository = new MemoryPacks();
  await repository.ingest(packOf([base, delta('!')]));
  const onOther = (end: string) => [
    wholeEntry('blob', 'te'),
    appendingEntry(idOf('blob', 'te'), 'te', `xt${end}`),
  ];
  await expect(repository.ingest(packOf(onOther('?')))).rejects.toThrow(COLLISION);
  await repository.ingest(packOf(onOther('!')));
});

test('a pack that comes again in another order reads each stored chunk once, though the cache holds few', async () => {
  const repository = new MemoryPacks(undefined, PageCache.create(8 * 2 ** 20));
  const entries = Array.from({ length: 600 }, (_, at) => wholeEntry('blob', noise(`blob ${at}`, 40_000)));
  await repository.ingest(packOf(entries));
  const { chunks } = (await repository.objects()).packs[0].index;
  const before = repository.pages.counter('misses');
  await repository.ingest(packOf(entries.map((_, at) => entries[(at * 131) % entries.length])));
  // One more miss is for the index.
  expect(repository.pages.counter('misses') - before).toBe(chunks.length + 1);
});

test.each([
  ['!', ['']],
  ['?', COLLISION],
])(
  'a push of "text%s" is compared with a push that commits while it is being checked',
  async (end, expected) => {
    const box = sandbox();
    const [slow, quick] = [await watchedNode(box), await watchedNode(box)];
    const [first, second] = [await wireClient(box, slow.repo), await wireClient(box, quick.repo)];
    const tag = (name: string) => [[`refs/tags/${name}`, '', idOf('blob', 'text!')]];
    await first.ask({ create: {} });
    const swap = hold(slow, 'meta.transact');
    const pushing = first
      .push(tag('slow'), packOf([whole(end)]))
      .catch((error) => /already.*content/.exec(error.message)?.[0]);
    await swap.reached;
    expect(await second.push(tag('quick'), packOf([whole('!')]))).toEqual(['']);
    swap.release();
    expect(await pushing).toEqual(expected);
  },
);
