import { readFileSync } from 'node:fs';
import { expect } from 'vitest';
import type { Sandbox } from '../../support/sandbox.ts';

/** Runs `git fetch origin` in `work`, which must ask for no pack. */
export async function fetchWithoutPack(box: Sandbox) {
  const trace = box.path('trace');
  await box.gitBytes('work', ['fetch', '-q', 'origin'], { env: { GIT_TRACE_PACKET: trace } });
  const packets = readFileSync(trace, 'utf8');
  expect(packets).toContain('ls-refs');
  expect(packets).not.toMatch(/> want |packfile/);
}
