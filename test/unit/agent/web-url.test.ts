import { expect, test } from 'vitest';
import { webUrl } from '../../../agent/commands/web-url.ts';

test.each([
  [
    'git@github.com:team/app.git',
    'https://github.com/team/app/tree/fix/%23a%20b',
    'https://github.com/team/app/commit/1f',
  ],
  [
    'ssh://git@ssh.github.com:443/team/app',
    'https://github.com/team/app/tree/fix/%23a%20b',
    'https://github.com/team/app/commit/1f',
  ],
  [
    'https://me:token@gitlab.example.com/a/b/c.git/',
    'https://gitlab.example.com/a/b/c/-/tree/fix/%23a%20b',
    'https://gitlab.example.com/a/b/c/-/commit/1f',
  ],
  [
    'git@bitbucket.org:team/app.git',
    'https://bitbucket.org/team/app/branch/fix/%23a%20b',
    'https://bitbucket.org/team/app/commits/1f',
  ],
  [
    'git@ssh.dev.azure.com:v3/org/project/app',
    'https://dev.azure.com/org/project/_git/app?version=GBfix/%23a%20b',
    'https://dev.azure.com/org/project/_git/app/commit/1f',
  ],
  [
    'http://[::1]:3000/team/app.git',
    'http://[::1]:3000/team/app/commit/1f',
    'http://[::1]:3000/team/app/commit/1f',
  ],
  ['/srv/app.git', undefined, undefined],
  ['hg::https://example.com/app', undefined, undefined],
])('the pages of %s', (remote, branch, commit) => {
  expect([webUrl(remote, '1f', 'refs/heads/fix/#a b'), webUrl(remote, '1f')]).toEqual([branch, commit]);
});
