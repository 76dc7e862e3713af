import { expect, test } from 'vitest';
import { Bitset } from '../../../shared/bitset.ts';
import { Random } from '../../support/random.ts';

test('a few members take little memory, however large they are', () => {
  const bits = new Bitset();
  for (const bit of [5, 4_000_000, 12_000_000]) bits.add(bit);
  expect(bits.bytes).toBeLessThan(20_000);
  expect([...Bitset.revive(structuredClone(bits))]).toEqual([5, 4_000_000, 12_000_000]);
});

test('a Bitset behaves as a Set of integers', () => {
  const random = new Random(1);
  for (let round = 0; round < 100; round++) {
    const sets = [0, 1].map(() => ({
      bits: new Bitset(),
      model: new Set<number>(),
    }));
    for (let step = 0; step < 30; step++) {
      const [{ bits, model }, other] = random.sample(sets, 2);
      // The members lie around the edges of words and of blocks.
      const near = random.pick([0, 4000, 12_200, 2 ** 25 - 96]);
      const bit =
        near + (random.chance(0.5) ? random.below(300) : 32 * random.below(9) + random.pick([0, 31]));
      const length = random.below(130);
      random.pick([
        () => (expect(bits.add(bit)).toBe(!model.has(bit)), model.add(bit)),
        () => (bits.delete(bit), model.delete(bit)),
        () => (bits.addRange(bit, bit + length), Array.from({ length }, (_, i) => model.add(bit + i))),
        () => (bits.addAll(other.bits), other.model.forEach((member) => model.add(member))),
        () => (bits.deleteAll(other.bits), other.model.forEach((member) => model.delete(member))),
      ])();

      const members = [...model].sort((a, b) => a - b);
      let absent = bit;
      while (model.has(absent)) absent++;
      expect([...bits]).toEqual(members);
      expect([bits.count(), bits.has(bit), bits.next(bit), bits.nextAbsent(bit)]).toEqual([
        model.size,
        model.has(bit),
        members.find((member) => member >= bit) ?? -1,
        absent,
      ]);
    }
  }
});
