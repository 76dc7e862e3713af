import { writeFileSync } from 'node:fs';
import { expect, onTestFinished, test } from 'vitest';
import { blameOldGit, parseGitVersion } from '../../../agent/commands/git-version.ts';
import { chooseGit } from '../../../platform/spawn-git.ts';
import { sandbox } from '../../support/sandbox.ts';

test.each([
  ['git version 2.38.5', false],
  ['git version 2.39.3 (Apple Git-146)', true],
  ['git version 3.0.0.windows.1', true],
  ['not git', undefined],
])('whether "%s" is supported', (output, supported) => {
  expect(parseGitVersion(output)?.supported).toBe(supported);
});

test('a failure is blamed on the version only if the chosen git is too old', async () => {
  const failure = new Error('unknown option');
  expect(await blameOldGit(failure)).toBe(failure);
  const path = sandbox().path('old-git');
  writeFileSync(path, '#!/bin/sh\necho git version 2.25.1\n', { mode: 0o755 });
  chooseGit(path);
  onTestFinished(() => chooseGit(undefined));
  expect(await blameOldGit(failure)).toMatchObject({
    reason: 'git-too-old',
    message: 'git version 2.25.1 is too old; install Git 2.39 or later',
  });
});
