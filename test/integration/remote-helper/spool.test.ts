import { randomBytes } from 'node:crypto';
import { mkdirSync, readdirSync } from 'node:fs';
import { buffer } from 'node:stream/consumers';
import { expect, onTestFinished, test, vi } from 'vitest';
import { spoolPack } from '../../../agent/remote-helper/spool.ts';
import { sandbox } from '../../support/sandbox.ts';

function emptyFolder() {
  const folder = sandbox().path('spool');
  mkdirSync(folder);
  return folder;
}

test.for([
  [3, 0, []],
  [10, 100, ['Downloading: 5.0 MiB   \r', 'Downloading: 10.0 MiB   \r', 'Downloading: 10.0 MiB, done.\n']],
])('%i MiB at %i ms each are replayed whole, and leave no file', async ([mebibytes, ms, progress]) => {
  vi.useFakeTimers({ toFake: ['Date'] });
  onTestFinished(() => void vi.useRealTimers());
  const folder = emptyFolder();
  const parts = Array.from({ length: mebibytes }, () => randomBytes(2 ** 20));
  async function* pack() {
    for (const part of parts) {
      vi.advanceTimersByTime(ms);
      yield part;
    }
  }
  const messages = [];
  let replayed;
  await spoolPack(pack(), { folder, onMessage: (text) => messages.push(text) }, async (whole) => {
    expect(readdirSync(folder)).toEqual([]);
    replayed = await buffer(whole);
  });
  expect(replayed.equals(Buffer.concat(parts))).toBe(true);
  expect(messages).toEqual(progress);
});

test('no part of a pack that breaks off is passed on', async () => {
  async function* pack() {
    yield Buffer.from('PACK');
    throw new Error('the node died');
  }
  const use = vi.fn();
  await expect(spoolPack(pack(), { folder: emptyFolder() }, use)).rejects.toThrow('the node died');
  expect(use).not.toHaveBeenCalled();
});
