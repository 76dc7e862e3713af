// What a read at a replica costs between regions, in bytes and in calls. `npm run bench:regions` measures the times.
import { afterAll, beforeAll, expect, test } from 'vitest';
import { noise } from '../support/noise.ts';
import { Sandbox } from '../support/sandbox.ts';
import { startFederation, type Federation, type RegionNode } from './federation.ts';

/** Large enough that minutes of pings stay below 1% of it. */
const FILE_BYTES = 32 * 2 ** 20;

const box = new Sandbox();
let federation: Federation;
let home: RegionNode;
let replica: RegionNode;
let firstClone: { bytes: number };

const clone = (folder: string) =>
  replica.host.box.git('.', 'clone', '-q', '--bare', replica.innerRepo(), folder);

async function push(files: Record<string, string | Buffer>) {
  const id = await box.commit('work', files);
  await home.host.box.git('work', 'push', '-q', home.innerRepo(), 'main');
  return id;
}

beforeAll(async () => {
  federation = await startFederation(box);
  [[home], [replica]] = ['us', 'asia'].map(federation.nodesOf);
  await box.git('.', 'config', '--global', 'core.compression', '0');
  await box.git('.', 'init', '-q', 'work');
  await push({ large: noise('large', FILE_BYTES) });
  firstClone = await federation.cost('asia', () =>
    clone('first.git').then(() => federation.caughtUp('asia')),
  );
});
afterAll(() => box.dispose());

test('the first clone in a region brings the repository there once', () => {
  expect(firstClone.bytes).toBeGreaterThan(FILE_BYTES);
  expect(firstClone.bytes).toBeLessThan(1.2 * FILE_BYTES);
});

test('a clone from a warm replica moves under 1% of its bytes between regions', async () => {
  const { bytes } = await federation.cost('asia', () => clone('second.git'));
  expect(await box.git('second.git', 'cat-file', '-s', 'main:large')).toBe(String(FILE_BYTES));
  expect(bytes).toBeLessThan(FILE_BYTES / 100);
});

test('a fetch at a replica makes one call to the home, whether or not there is something new', async () => {
  const id = await push({ small: 'new' });
  await federation.caughtUp('asia');
  const fetch = () => replica.host.box.git('first.git', 'fetch', '-q', 'origin', 'main:main');
  expect((await federation.cost('asia', fetch)).calls).toBe(1);
  expect(await box.git('first.git', 'rev-parse', 'main')).toBe(id);
  expect((await federation.cost('asia', fetch)).calls).toBe(1);
});
