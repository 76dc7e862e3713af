import { join } from 'node:path';
import { expect, test } from 'vitest';
import { DIST, sandbox } from '../support/sandbox.ts';
import { expectItWorks, installFromGit } from './installed.ts';

// Here `prepare` finds no dependencies and installs them, as it does for `npm pack` in a fresh clone.
test('the package works when installed globally from a git URL', async () => {
  const box = sandbox();
  await installFromGit(box);
  await expectItWorks(box, 'prefix/bin');
});

// Through npm itself this is a race: without the flag it sometimes fails before it runs our script.
test('a global install from a git URL names the flag that npm needs for it', async () => {
  const env = { _PACOTE_NO_PREPARE_: 'git+file:///checkout', npm_config_global: 'true' };
  const script = join(DIST, '../scripts/install.js');
  const { status, stderr } = await sandbox().run('.', process.execPath, [script, '--if-missing'], { env });
  expect([status, stderr]).toEqual([1, expect.stringContaining('npm install --global --install-links URL')]);
});
