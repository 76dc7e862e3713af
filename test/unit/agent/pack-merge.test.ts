import { expect, test } from 'vitest';
import { chooseMerge, MAX_OWN_PACKS } from '../../../agent/git/packs.ts';

test('merging keeps packs few without rewriting everything each time', () => {
  let packs = [];
  let written = 0;
  for (let count = 0; count < 10_000; count++) {
    packs.push({ size: 1 });
    const chosen = chooseMerge(packs);
    const size = chosen.reduce((total, pack) => total + pack.size, 0);
    if (size > 0) packs = [...packs.filter((pack) => !chosen.includes(pack)), { size }];
    written += size;
    expect(packs.length).toBeLessThanOrEqual(MAX_OWN_PACKS);
  }
  expect(written / 10_000).toBeLessThan(15);
});
