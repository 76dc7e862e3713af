import { createHash } from 'node:crypto';
import { once } from 'node:events';
import type { Duplex } from 'node:stream';
import { setTimeout as sleep } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { TestAuthority } from '../../support/federation-certificates.ts';
import { Random } from '../../support/random.ts';
import { sandbox } from '../../support/sandbox.ts';
import { echo, NEVER, startPeer } from './peer.ts';

const MIB = 2 ** 20;
const ca = new TestAuthority('eu');

async function connected() {
  const box = sandbox();
  const eu = await startPeer(box, ca, 'eu');
  const us = await startPeer(box, ca, 'us', { seeds: [eu.overlay.address] });
  await expect.poll(() => us.overlay.peers()).toEqual([eu.member]);
  /** Both ends of a new stream. The far end does not echo. */
  const pair = async () => {
    const accepted = new Promise<Duplex>((resolve) =>
      eu.overlay.onStream(({ stream }) => {
        eu.overlay.onStream(({ stream: next }) => next.pipe(next));
        resolve(stream);
      }),
    );
    return [(await us.overlay.open(eu.locator, NEVER)).stream, await accepted];
  };
  return { eu, us, pair };
}

test('a reader that pauses holds up its writer and no other stream, and then gets every byte', async () => {
  const { eu, us, pair } = await connected();
  const [near, far] = await pair();
  const piece = new Random(1).bytes(MIB);
  const sent = createHash('sha256');
  let written = 0;
  const writing = (async () => {
    for (; written < 64; written++) {
      const bytes = piece.subarray(written);
      sent.update(bytes);
      if (!near.write(bytes)) await once(near, 'drain');
    }
    near.end();
  })();
  const received = createHash('sha256');
  let read = 0;
  let hasPaused = false;
  for await (const bytes of far) {
    received.update(bytes);
    read += bytes.length;
    // The writer is never further ahead than the window and the buffers, however long the reader waits.
    expect(written - read / MIB).toBeLessThan(20);
    if (hasPaused || read < 10 * MIB) continue;
    hasPaused = true;
    for (let before = -1; before !== written; await sleep(200)) before = written;
    expect(await echo(us, eu.locator)).toBe('hello');
  }
  await writing;
  expect(received.digest('hex')).toBe(sent.digest('hex'));
});

test('what was sent before both sides ended is still there for a late reader', async () => {
  const [near, far] = await (await connected()).pair();
  const bytes = new Random(2).bytes(400_000);
  await Promise.all([once(far.end(), 'finish'), once(near.end(bytes), 'finish')]);
  await once(near.resume(), 'close');
  await sleep(50);
  expect(Buffer.concat(await far.toArray()).equals(bytes)).toBe(true);
});

test('a stream that is destroyed, or whose connection is lost, fails instead of ending', async () => {
  const { eu, us, pair } = await connected();
  const [near, far] = await pair();
  near.write('half a message', () => near.destroy());
  await expect(far.toArray()).rejects.toMatchObject({ reason: 'unreachable' });

  const ends = await pair();
  const outcomes = Promise.allSettled(ends.map((end) => end.toArray()));
  const blocked = new Promise((resolve) => ends[0].write(Buffer.alloc(64 * MIB), resolve));
  eu.overlay.disconnect(us.locator);
  const failure = { status: 'rejected', reason: { reason: 'unreachable' } };
  expect(await outcomes).toMatchObject([failure, failure]);
  expect(await blocked).toBeInstanceOf(Error);
  expect(await echo(us, eu.locator)).toBe('hello');
});

test('many streams can be open at once', async () => {
  const { eu, us } = await connected();
  const opened = await Promise.all(Array.from({ length: 100 }, () => us.overlay.open(eu.locator, NEVER)));
  const answers = await Promise.all(opened.map(({ stream }, index) => stream.end(`${index}`).toArray()));
  expect(answers.map(Number)).toEqual([...opened.keys()]);
});
