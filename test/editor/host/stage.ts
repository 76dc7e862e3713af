import { buildSync } from 'esbuild';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect } from 'vitest';
import { DIST } from '../../support/sandbox.ts';

/** Sets a project up for the suite, with no agent running. Returns the paths that VS Code needs to run it. */
export async function stageSuite({ box, agent, registered }) {
  await registered('work');
  await (await agent.client()).stopAgent();
  const extensionTestsPath = box.path('suite.cjs');
  buildSync({
    entryPoints: [join(import.meta.dirname, 'suite.ts')],
    outfile: extensionTestsPath,
    bundle: true,
    platform: 'node',
    external: ['vscode'],
  });
  return { extensionDevelopmentPath: join(DIST, '../extension'), extensionTestsPath };
}

export async function expectSuiteToPass(box) {
  const read = () => JSON.parse(readFileSync(box.path('report.json'), 'utf8'));
  await expect.poll(read, { timeout: 100_000 }).not.toEqual({});
  expect(Object.entries(read()).filter(([, outcome]) => outcome !== 'passed')).toEqual([]);
}
