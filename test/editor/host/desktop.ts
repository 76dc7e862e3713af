import { runTests } from '@vscode/test-electron';
import { join } from 'node:path';
import { test } from 'vitest';
import { project } from '../../integration/agent/project.ts';
import { DIST } from '../../support/sandbox.ts';
import { expectSuiteToPass, stageSuite } from './stage.ts';

test('the extension-host suite passes in desktop VS Code', { timeout: 900_000 }, async () => {
  const parts = await project();
  const { box } = parts;
  await runTests({
    ...(await stageSuite(parts)),
    version: '1.100.3',
    cachePath: join(DIST, '../.cache/vscode'),
    launchArgs: [box.path('work'), '--user-data-dir', box.path('data'), '--disable-extensions'],
    extensionTestsEnv: { GIT_DHT_HOME: box.env.GIT_DHT_HOME, GIT_CONFIG_GLOBAL: box.path('.gitconfig') },
  });
  await expectSuiteToPass(box);
});
