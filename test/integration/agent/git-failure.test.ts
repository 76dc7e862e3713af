// The reasons are read from what the real git prints, so that a change of its words shows here.
import { writeFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { gitFailureIn } from '../../../shared/git/failure.ts';
import { sandbox } from '../../support/sandbox.ts';
import { plainHost } from '../../support/upstream.ts';

async function failureOf(box, ...args: string[]) {
  return gitFailureIn((await box.tryGit('.', args)).stderr);
}

test.each([
  [401, 'authentication-failed'],
  [403, 'access-denied'],
  [404, 'repository-not-found'],
  [502, 'unreachable'],
])('a host that answers %i makes git fail with %s', async (status, reason) => {
  const box = sandbox();
  const host = await plainHost(box);
  host.intercept = (_, response) => response.writeHead(status).end();
  for (const url of [host.url, host.url.replace('//', '//me:wrong@')])
    expect(await failureOf(box, 'ls-remote', url)).toBe(reason);
});

test.each([
  ['git@host: Permission denied (publickey).', 'ssh-authentication-failed'],
  ['Host key verification failed.', 'host-key-unknown'],
  ['ERROR: Repository not found.', 'repository-not-found'],
  ['ssh: connect to host host port 22: Connection refused', 'unreachable'],
])('an ssh that says "%s" makes git fail with %s', async (message, reason) => {
  const box = sandbox();
  writeFileSync(box.path('message'), `${message}\n`);
  const ssh = 'core.sshCommand=cat message >&2; exit 255; ssh';
  expect(await failureOf(box, '-c', ssh, 'ls-remote', 'git@host.invalid:project.git')).toBe(reason);
});

test('a folder without a repository is not found, and a mistake of the caller has no special reason', async () => {
  const box = sandbox();
  expect(await failureOf(box, 'ls-remote', box.path('missing'))).toBe('repository-not-found');
  expect(await failureOf(box, 'clone', '--depth', '0', 'a', 'b')).toBe('git-failed');
});
