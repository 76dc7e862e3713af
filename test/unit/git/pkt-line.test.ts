import fc from 'fast-check';
import { expect, test } from 'vitest';
import { ByteReader } from '../../../shared/bytes.ts';
import {
  BAND_DATA,
  DELIMITER,
  encodeBand,
  encodePackets,
  FLUSH,
  readPacket,
  readSection,
  RESPONSE_END,
} from '../../../shared/protocol/pkt-line.ts';
import { randomHistory } from '../../support/history.ts';
import { noise } from '../../support/noise.ts';
import { Random } from '../../support/random.ts';
import { sandbox } from '../../support/sandbox.ts';

const reader = (bytes: Buffer | string, slice = 3) =>
  new ByteReader(new Random(slice).slices(Buffer.from(bytes), slice));

test('packets of any bytes survive a round trip, and leave what follows them', async () => {
  const line = fc.uint8Array({ maxLength: 80 }).map((bytes) => Buffer.from(bytes).toString('latin1'));
  const packets = fc.array(fc.oneof(line, fc.constantFrom(FLUSH, DELIMITER, RESPONSE_END)));
  const property = fc.asyncProperty(packets, fc.integer({ min: 1, max: 200 }), async (sent, slice) => {
    const input = reader(Buffer.concat([encodePackets(sent), Buffer.from('PACK data')]), slice);
    for (const packet of sent) expect(await readPacket(input)).toBe(packet);
    let rest = '';
    for await (const piece of input.rest()) rest += piece;
    expect(rest).toBe('PACK data');
    expect(await readPacket(input)).toBeUndefined();
  });
  await fc.assert(property, { seed: 1 });
});

test('git understands a request, and its answer is read', async () => {
  const box = sandbox();
  const { refs } = await randomHistory(box, 'repo.git', { seed: 1, commits: 10 });
  const input = encodePackets(['command=ls-refs', DELIMITER, 'ref-prefix refs/', FLUSH]);
  const answer = await box.gitBytes('repo.git', ['upload-pack', '--stateless-rpc', '.'], {
    input,
    env: { GIT_PROTOCOL: 'version=2' },
  });
  const lines = Object.entries(refs).map(([name, id]) => Buffer.from(`${id} ${name}`).toString('latin1'));
  expect(await readSection(reader(answer))).toEqual({ lines, end: FLUSH });
});

test.each(['0003', '00', '-001', '0x10', ' 005a', 'fff1', '0009abc'])('%s is refused', async (bytes) => {
  await expect(readPacket(reader(bytes))).rejects.toMatchObject({ code: 'INVALID' });
});

test('lines and sections have limits', async () => {
  expect(encodePackets(['x'.repeat(65_515)])).toHaveLength(65_520);
  expect(() => encodePackets(['x'.repeat(65_516)])).toThrow('too long');
  const check = (bytes: number) => {
    if (bytes > 1000) throw new Error('too much');
  };
  await expect(readSection(reader('0004'.repeat(100)), check)).rejects.toThrow('too much');
});

test('a band is cut into packets of the largest size, and is a keepalive when empty', () => {
  const data = noise('band', 65_516);
  const [first, most, second, last] = encodeBand(BAND_DATA, data);
  expect([String(first), String(second)]).toEqual(['fff0\x01', '0006\x01']);
  expect(Buffer.concat([most, last]).equals(data)).toBe(true);
  expect(String(Buffer.concat(encodeBand(BAND_DATA, Buffer.alloc(0))))).toBe('0005\x01');
});
