import { expect, test } from 'vitest';
import { commonLength, viewOf } from '../../shared/bytes.ts';

test('a difference is found at every place, also in bytes that are equal or unequal as floating point numbers', () => {
  for (const fill of [0x00, 0xff, 0x41]) {
    const same = Buffer.alloc(27, fill);
    expect(commonLength(viewOf(same), 0, viewOf(same), 0)).toBe(27);
    expect(commonLength(viewOf(same), 0, viewOf(same), 3, 9)).toBe(9);
    for (const at of same.keys()) {
      const other = Buffer.from(same);
      other[at] ^= 0x80;
      expect(commonLength(viewOf(same), 0, viewOf(other), 0)).toBe(at);
    }
  }
});
