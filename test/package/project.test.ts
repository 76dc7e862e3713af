import { test } from 'vitest';
import { sandbox } from '../support/sandbox.ts';
import { expectItWorks, installFromGit } from './installed.ts';

test('the package works when installed in a project from a git URL', async () => {
  const box = sandbox();
  await installFromGit(box);
  await expectItWorks(box, 'prefix/node_modules/.bin');
});
