import { expect, test } from 'vitest';
import { sandbox } from '../support/sandbox.ts';
import { runSwarm } from './swarm.ts';

// Fifty peers take minutes on two cores, so `npm run bench:peers` makes the same check with that many.
test('among 15 peers that each know one seed, with a fifth of them killed, every lookup succeeds', async () => {
  const options = { size: 15, holderEvery: 2, lookupsEach: 2, parallel: 16, seed: 1 };
  const { survivors, lookups } = await runSwarm(sandbox(), options);
  expect(survivors).toBe(12);
  for (const [kind, all] of Object.entries(lookups))
    expect(
      all.filter(({ found }) => found),
      kind,
    ).toHaveLength(24);
});
