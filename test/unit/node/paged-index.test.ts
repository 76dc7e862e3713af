import { expect, test } from 'vitest';
import { PageCache } from '../../../server/odb/page-cache.ts';
import { PackIndex } from '../../../server/odb/pack-index.ts';
import { spillingMemory } from '../../../server/worker/spool.ts';
import { fromHex, SHA1, TYPE_NAMES } from '../../../shared/git/object.ts';
import { MemoryPacks } from '../../support/memory-packs.ts';
import { noise } from '../../support/noise.ts';
import { oldIndexOf } from '../../support/old-index.ts';
import { idOf, indexPack, packOf, wholeEntry } from '../../support/packs.ts';
import { sandbox } from '../../support/sandbox.ts';
import { WideHistory } from '../../support/wide-history.ts';

test('an index of several files, made and read in little memory, says what git does', async () => {
  const box = sandbox();
  const history = new WideHistory('paged');
  const pack = packOf(history.commit(7000));
  const repository = new MemoryPacks(box.root, PageCache.create(0));
  const { memory, close } = spillingMemory(box.root, 2 ** 20);
  await repository.ingest(pack, { memory }).finally(close);
  await box.git('.', 'init', '-q', '--bare', 'oracle');
  await indexPack(box, 'oracle', pack);

  const objects = await repository.objects();
  const { index } = objects.packs[0];
  expect(index.pages.names).toHaveLength(2);
  const listed = await box.git(
    'oracle',
    'cat-file',
    '--batch-all-objects',
    '--batch-check=%(objectname) %(objecttype)',
  );
  const found = listed.split('\n').map((line) => objects.require(line.slice(0, 40)));
  expect(
    found.map((position) => `${objects.id(position)} ${TYPE_NAMES[objects.type(position)]}`).join('\n'),
  ).toBe(listed);
  const commits = history.commits.toReversed().map((id) => objects.require(id));
  const describe = (commit: number) =>
    [
      objects.time(commit),
      ...[objects.rootTree(commit), ...objects.parents(commit)].map((link) => objects.id(link)),
    ].join(' ');
  expect(commits.map(describe).join('\n')).toBe(
    await box.git('oracle', 'log', '--format=%ct %T %P', history.tip),
  );
  expect([...index.tips]).toEqual([commits[0]]);
  expect(objects.startingWith('abc').map((position) => objects.id(position))).toEqual(
    listed.match(/^abc\w+/gm),
  );
  expect(objects.find(noise('absent', 20).toString('hex'))).toBeUndefined();
  expect(index.readCommitFilter().mayHave(fromHex(history.tip))).toBe(true);

  const old = oldIndexOf(objects.packs[0], repository.files.get(repository.packs[0].index)!);
  const converted = await PackIndex.decode(old, SHA1, repository.pages);
  const words = ({ pages }: PackIndex) => pages.bytes(0, pages.length);
  expect([words(converted).equals(words(index)), converted.names]).toEqual([true, index.names]);
});

test('ids that all start alike are found in their one bucket', async () => {
  const contents = [];
  for (let at = 0; contents.length < 100; at++)
    if (idOf('blob', `${at}`).startsWith('7')) contents.push(`${at}`);
  const repository = new MemoryPacks();
  await repository.ingest(packOf(contents.slice(1).map((content) => wholeEntry('blob', content))));
  const objects = await repository.objects();
  expect(contents.map((content) => objects.find(idOf('blob', content)))).toEqual([
    undefined,
    ...Array(99).keys(),
  ]);
});

test.each([100, 5000])(
  'a page with a wrong byte at %i of its file is refused, and not cached',
  async (offset) => {
    const repository = new MemoryPacks(sandbox().root);
    await repository.ingest(packOf(new WideHistory('damaged').commit(500)));
    const [name, bytes] = [...repository.files].find(([file]) => file.endsWith('.pages'))!;
    const firstRecords = async () => (await repository.objects()).packs[0].index.sortedRecords(0, 10);
    bytes[offset] ^= 1;
    await expect(firstRecords()).rejects.toThrow(`${name} is damaged`);
    bytes[offset] ^= 1;
    expect(await firstRecords()).toEqual(bytes.subarray(4096, 4096 + 240));
  },
);
