import { tmpdir } from 'node:os';
import { buffer } from 'node:stream/consumers';
import { expect, onTestFinished, test, vi } from 'vitest';
import { wire } from '../../../shared/rpc/messages.ts';
import { Multiplexer } from '../../../shared/rpc/multiplexer.ts';

test('a pack is given up before it fills the disk', async () => {
  vi.stubEnv('GIT_DHT_MIN_FREE_MIB', String(2 ** 31));
  onTestFinished(() => void vi.unstubAllEnvs());
  const { boundedPack } = await import('../../../agent/git/limits.ts');
  const read = (mebibytes: number) =>
    buffer(boundedPack(Array(mebibytes).fill(Buffer.alloc(2 ** 20)), tmpdir()));
  expect((await read(15)).length).toBe(15 * 2 ** 20);
  await expect(read(16)).rejects.toThrow(/would leave the disk with less than .*GIT_DHT_MIN_FREE_MIB/);
});

test('tiny frames that nobody reads fail their call long before they fill its window', () => {
  const calls = new Multiplexer(() => {});
  const call = calls.open({ fetch: {} });
  const frame = wire.Frame.encode({ call: 1, data: Buffer.of(0) }).finish();
  for (let sent = 0; sent <= 2 ** 17; sent++) calls.receive(frame);
  expect(call.signal.reason.message).toMatch(/frames wait to be read/);
});
