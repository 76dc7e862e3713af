import { deflateSync } from 'node:zlib';
import { expect, test } from 'vitest';
import { inflatePrefix, inflateWithNewStream } from '../../../shared/pack/inflate.ts';
import { reusedInflater } from '../../../shared/pack/zlib-handle.ts';
import { Random } from '../../support/random.ts';

test("a reused zlib stream gives the results and errors of Node's public interface", () => {
  const random = new Random('inflate');
  const inflaters = [reusedInflater(), inflateWithNewStream];
  expect(inflaters[0] !== undefined).toBe(Number.parseInt(process.versions.node) <= 26);
  const outcomes = new Set();
  for (let round = 0; round < 2000; round++) {
    const content = Buffer.from(random.bytes(random.pick([0, 1, 40, 3000])).toString('hex'));
    let input = Buffer.concat([deflateSync(content), random.bytes(random.below(3))]);
    const isChanged = random.chance(0.2);
    if (isChanged) input[random.below(input.length)] ^= 1 << random.below(8);
    if (random.chance(0.2)) input = input.subarray(0, random.below(input.length));
    const size = Math.max(0, content.length + random.pick([0, 0, 0, 0, -1, 1, -50]));
    const [reused, usual] = inflaters.map((inflate) => {
      try {
        const inflated = inflatePrefix(input, size, inflate);
        return inflated ? `${inflated.consumed} ${inflated.data.toString('latin1')}` : 'truncated';
      } catch (error) {
        return error.reason;
      }
    });
    // A stream that is both too long and cut short may be refused for either.
    if ((!isChanged && size >= content.length) || /^\d/.test(reused + usual)) expect(reused).toBe(usual);
    else expect(['truncated', 'damaged-pack']).toContain(reused);
    outcomes.add(reused.replace(/^\d[^]*/, 'inflated'));
  }
  expect([...outcomes].sort()).toEqual(['damaged-pack', 'inflated', 'truncated']);
});
