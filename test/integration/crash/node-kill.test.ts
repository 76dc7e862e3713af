import { readdirSync, rmSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { setImmediate } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { listRefs, randomHistory } from '../../support/history.ts';
import { NodeProcess } from '../../support/node-process.ts';
import { Random } from '../../support/random.ts';
import { sandbox } from '../../support/sandbox.ts';
import { Wiretap } from './wiretap.ts';

const ROUNDS = 4;
/** What each writer adds in a round. The last makes a push of several chunks. */
const FILES = { small: [100], medium: [40_000, 40_000], large: [1_200_000, 600_000, 600_000] };
const WRITERS = Object.keys(FILES);

/** When each file below `folder` was last written. The node may be deleting some. */
function fileTimes(folder: string, times = new Map<string, number>()) {
  try {
    for (const entry of readdirSync(folder, { withFileTypes: true })) {
      const path = join(folder, entry.name);
      if (entry.isDirectory()) fileTimes(path, times);
      else times.set(path, statSync(path, { throwIfNoEntry: false })?.mtimeMs ?? 0);
    }
  } catch (error) {
    if (error.code !== 'ENOENT') throw error;
  }
  return times;
}

/** Each makes a condition for the kill, from the state before the pushes. */
const MOMENTS: Record<string, (random: Random, tap: Wiretap, data: string) => () => boolean> = {
  'while a pack is uploaded'(random, tap) {
    const bytes = tap.uploaded + 2000 + random.below(2_400_000);
    return () => tap.uploaded >= bytes;
  },
  'while chunks are written'(random, _, data) {
    const seen = fileTimes(join(data, 'chunks'));
    const files = seen.size + 1 + random.below(16);
    return () => fileTimes(join(data, 'chunks'), seen).size >= files;
  },
  'while a manifest is swapped'(random, _, data) {
    const seen = new Set<string>();
    const writes = 1 + random.below(2);
    return () => seen.add(String(statSync(join(data, 'meta/data.mdb')).mtimeMs)).size > writes;
  },
  'as a push is acknowledged'(random, tap) {
    const refs = tap.acknowledged.size + 2 * (1 + random.below(WRITERS.length));
    return () => tap.acknowledged.size >= refs;
  },
};

test.each(Object.keys(MOMENTS))('kill -9 %s loses no acknowledged push and breaks no ref', async (moment) => {
  const box = sandbox();
  const random = new Random(moment);
  const node = await new NodeProcess(box).start();
  const tap = await new Wiretap().start(box, node.repo());
  const { refs: expected } = await randomHistory(box, 'source.git', { seed: 1, commits: 20 });
  await box.git('source.git', 'push', '-q', '--mirror', node.repo());
  for (const writer of WRITERS)
    await box.git('.', 'clone', '-q', '-c', 'core.compression=0', 'source.git', writer);

  async function clonedRefs() {
    rmSync(box.path('check.git'), { recursive: true, force: true });
    await box.git('.', 'clone', '-q', '--mirror', node.repo(), 'check.git');
    await box.git('check.git', 'fsck', '--full');
    return listRefs(box, 'check.git');
  }

  let interrupted = 0;
  for (let round = 0; round < ROUNDS; round++) {
    const pushes = [];
    for (const writer of WRITERS) {
      const id = await box.commit(
        writer,
        Object.fromEntries(FILES[writer].map((size, i) => [`new-${i}`, random.bytes(size)])),
      );
      pushes.push({ writer, id, refs: [`refs/heads/${writer}`, `refs/tags/${writer}-${round}`] });
    }
    const push = ({ writer, refs }, url: string) =>
      box.tryGit(writer, ['push', '--atomic', url, ...refs.map((ref) => `HEAD:${ref}`)]);

    tap.acknowledged.clear();
    const isDue = MOMENTS[moment](random, tap, node.data);
    let killed: Promise<void> | undefined;
    const kill = () => void (killed ??= node.stop('SIGKILL'));
    tap.onTraffic = () => isDue() && kill();
    const results = Promise.all(pushes.map((each) => push(each, tap.url))).finally(kill);
    for (; !killed; await setImmediate()) tap.onTraffic();
    await killed;
    const statuses = (await results).map(({ status }) => status);

    await node.start();
    const found = await clonedRefs();
    for (const [i, { id, refs }] of pushes.entries()) {
      const acknowledged = refs.some((ref) => tap.acknowledged.has(ref));
      if (statuses[i] === 0) expect(acknowledged).toBe(true);
      else interrupted++;
      // A push without an answer may have landed, but only as a whole.
      if (acknowledged || refs.some((ref) => found[ref] === id)) for (const ref of refs) expected[ref] = id;
    }
    expect(found, `round ${round}`).toEqual(expected);

    for (const each of pushes) {
      expect(await push(each, node.repo())).toMatchObject({ status: 0 });
      for (const ref of each.refs) expected[ref] = each.id;
    }
  }
  expect(await clonedRefs()).toEqual(expected);
  if (moment !== 'as a push is acknowledged') expect(interrupted).toBeGreaterThan(0);
});
