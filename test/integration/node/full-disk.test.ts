import { writeFile } from 'node:fs';
import { expect, test, vi } from 'vitest';
import { diskError } from '../../../server/backend/local-disk.ts';
import { noise } from '../../support/noise.ts';
import { expectMirror, published } from './fixtures.ts';

vi.mock('node:fs', async (original) => {
  const real = await original();
  return { ...real, writeFile: vi.fn(real.writeFile) };
});

const noSpace = () => Object.assign(new Error('write'), { code: 'ENOSPC' });

test.each([
  ['chunks.put', 100, 0],
  ['chunks.put', 4_000_000, 3],
  ['meta.transact', 100, 0],
])(
  'when %s finds the disk full, a push of %d bytes says so, and works later',
  async (method, size, fitting) => {
    const { box, node, client } = await published();
    await box.commit('a', { file: noise('file', size) });
    const [refs, contents] = [await client.refs(), await node.contents()];
    let calls = 0;
    node.intercept[method] = (proceed) =>
      calls++ < fitting ? proceed() : Promise.reject(diskError(noSpace(), '/data'));
    const { stderr } = await box.tryGit('a', ['push', 'origin', 'main']);
    expect(stderr).toContain('unpack failed: the disk that holds /data is full');
    expect(stderr).toContain('[remote rejected] main');
    expect(JSON.stringify(node.logged)).toContain('is full');
    expect(await client.refs()).toEqual(refs);
    if (method === 'chunks.put') expect(await node.contents()).toEqual(contents);

    delete node.intercept[method];
    await box.git('a', 'push', '-q', 'origin', 'main');
    await expectMirror(box, node.repo, 'a');
  },
);

test('a full scratch folder is named, and nothing is stored', async () => {
  const { box, node } = await published();
  await box.commit('a', { large: noise('large', 400_000) });
  const before = await node.contents();
  vi.mocked(writeFile).mockImplementationOnce((_, __, done) => done(noSpace()));
  expect((await box.tryGit('a', ['push', 'origin', 'main'])).stderr).toContain(
    `the disk that holds ${box.root} is full`,
  );
  expect(await node.contents()).toEqual(before);
  await box.git('a', 'push', 'origin', 'main');
  await expectMirror(box, node.repo, 'a');
});
