import { expect, test } from 'vitest';
import { sandbox } from '../../support/sandbox.ts';
import { runClones } from './clones.ts';
import { runInvisible } from './run.ts';

test('everyday commands come out the same with the agent and without', async () => {
  const { differences, counts } = await runInvisible(sandbox(), { seed: '1', operations: 56, length: 8 });
  expect(differences.join('\n\n')).toBe('');
  expect(Object.keys(counts)).toEqual(
    expect.arrayContaining([
      'fetch',
      'pull',
      'push',
      'submodules',
      'from a node',
      'from a plain host',
      'in a sparse clone',
    ]),
  );
  expect(counts['with the agent ahead']).toBeGreaterThan(10);
}, 600_000);

test('git dht clone gives what git clone gives', async () => {
  const { differences, counts } = await runClones(sandbox(), { seed: '1', operations: 20 });
  expect(differences.join('\n\n')).toBe('');
  expect(counts['from a seed']).toBeGreaterThan(0);
  expect(counts.cloned).toBeGreaterThan(10);
}, 600_000);
