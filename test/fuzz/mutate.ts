import type { Random } from '../support/random.ts';

/** Bytes and runs that sit at the edges of lengths, varints and opcodes. */
const EDGES = [
  '00',
  '01',
  '7f',
  '80',
  'ff',
  '0a',
  '20',
  '30303030',
  'ffffffff',
  '7fffffff',
  'ffffffff0f',
  'ffffffffffffff7f',
].map((hex) => Buffer.from(hex, 'hex'));

/** A copy of `original` with one to four changes. */
export function mutate(original: Buffer, random: Random) {
  let bytes = Buffer.from(original);
  for (let changes = random.pick([1, 1, 1, 2, 2, 4]); changes > 0; changes--) {
    // Headers and trailers are small, and steer all the rest.
    const near = random.below(Math.min(bytes.length, 64) + 1);
    const at = random.chance(0.7) ? random.below(bytes.length + 1) : random.pick([near, bytes.length - near]);
    const length = random.pick([1, 1, 2, 4, 20, 100]);
    const replace = (removed: number, added: Iterable<number>) =>
      Buffer.concat([bytes.subarray(0, at), Buffer.from([...added]), bytes.subarray(at + removed)]);
    const edge = random.pick(EDGES);
    const elsewhere = bytes.subarray(random.below(bytes.length + 1)).subarray(0, length);
    bytes = random.pick([
      () => replace(1, [bytes[at] ^ (1 << random.below(8))]),
      () => replace(1, [bytes[at] + random.pick([-1, 1])]),
      () => replace(1, [random.below(256)]),
      () => replace(edge.length, edge),
      () => replace(1, edge),
      () => replace(length, []),
      () => replace(0, elsewhere),
      () => replace(elsewhere.length, elsewhere),
      () => (random.chance(0.3) ? bytes.subarray(0, at) : replace(0, edge)),
    ])();
  }
  return bytes;
}
