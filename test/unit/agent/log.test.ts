import { readFileSync, statSync } from 'node:fs';
import { expect, test } from 'vitest';
import { Log } from '../../../agent/daemon/log.ts';
import { sandbox } from '../../support/sandbox.ts';

test('the log stays bounded, and a message cannot forge a line', () => {
  const path = sandbox().path('log');
  const log = new Log(path, undefined, 1000);
  for (let count = 0; count < 100; count++) log.write(`line ${count}\nforged`);
  expect(Math.max(statSync(path).size, statSync(`${path}.1`).size)).toBeLessThanOrEqual(1000);
  expect(readFileSync(path, 'utf8')).toMatch(/line 99\\u000aforged\n$/);
});
