import { expect, test } from 'vitest';
import { runCase } from '../../fuzz/run.ts';
import { TARGETS } from '../../fuzz/targets.ts';
import { sandbox } from '../../support/sandbox.ts';

test.each(Object.keys(TARGETS))('%s: mutations give a typed error or a right result', async (name) => {
  const target = await TARGETS[name](sandbox());
  for (const [place, sample] of target.samples.entries()) await target.check(Buffer.from(sample), place);
  const outcomes = new Set();
  for (let i = 0; i < 400; i++) outcomes.add(await runCase(target, `1/${name}/${i}`));
  expect(outcomes).toContain('refused');
});
