import { expect, test } from 'vitest';
import { sandbox } from '../../support/sandbox.ts';
import { runDifferential } from './run.ts';

test('random operations come out the same on a node and on git http-backend', async () => {
  const { differences, counts } = await runDifferential(sandbox(), { seed: '1', operations: 60, length: 30 });
  expect(differences.join('\n\n')).toBe('');
  expect(Object.keys(counts)).toEqual(
    expect.arrayContaining(['push', 'force', 'shallow clone', 'partial clone', 'in sha256', 'in protocol 0']),
  );
}, 600_000);
