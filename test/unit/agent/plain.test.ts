import { tmpdir } from 'node:os';
import { expect, test } from 'vitest';
import { skipsHelpers } from '../../../agent/credentials/unattended.ts';
import { GitConfig } from '../../../agent/git/config.ts';
import { sshDestination } from '../../../agent/git/remotes.ts';
import { parseGitUrl } from '../../../shared/protocol/git-url.ts';
import { runDetached } from '../../../agent/git/run.ts';
import { pollInterval } from '../../../agent/prefetch/poller/interval.ts';

const { signal } = new AbortController();

test.each([
  ['https://host/a.git', 'http'],
  ['git@host:team/a.git', 'ssh', '-- git@host'],
  ['ssh://git@host:2222/a.git', 'ssh', '-p 2222 -- git@host'],
  ['ssh://[::1]:22/a.git', 'ssh', '-p 22 -- ::1'],
  ['ssh://[::1]/a.git', 'ssh', '-- ::1'],
  ['[host:23]:a.git', 'ssh', '-p 23 -- host'],
  ['../a:b', 'file'],
  ['ext::sh -c x', undefined],
  ['codecommit://a', undefined],
])('%s is reached by %s', (url, transport, destination = undefined) => {
  expect(parseGitUrl(url).transport).toBe(transport);
  if (destination) expect(sshDestination(url).join(' ')).toBe(destination);
});

test('polls slow down with idleness and with failures, up to an hour', () => {
  const seconds = (idle, failures) => pollInterval(idle * 1000, failures) / 1000;
  expect([0, 150, 3600, 86_400].map((idle) => seconds(idle, 0))).toEqual([30, 30, 720, 3600]);
  expect([1, 2, 3, 5000].map((failures) => seconds(0, failures))).toEqual([30, 60, 120, 3600]);
});

test('only the credential helpers that are known to be quiet are run', () => {
  const skipped = (helper) => skipsHelpers(new GitConfig([['credential.https://host.helper', helper]]));
  const quiet = [
    '',
    'cache --timeout=60',
    'osxkeychain',
    '/usr/lib/git-credential-libsecret',
    '!/usr/bin/gh auth git-credential',
  ];
  expect(quiet.filter(skipped)).toEqual([]);
  expect(['oauth', '!pass show git', 'store; ask', '!op run; gh auth git-credential'].every(skipped)).toBe(
    true,
  );
});

test('a git that falls silent is ended, with the programs that hold its output', async () => {
  const args = ['-C', tmpdir(), '-c', 'alias.wait=!sleep 600', 'wait'];
  await expect(runDetached(args, { env: {}, signal, silenceMs: 200 })).rejects.toThrow(/silent/);
});
