import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { existsSync, mkdirSync, writeFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { endProcess } from '../../../platform/processes.ts';
import { execGit } from '../../../platform/spawn-git.ts';
import { System, system, THIS_MACHINE } from '../../../platform/system.ts';
import { sandbox } from '../../support/sandbox.ts';

function on(platform: NodeJS.Platform, { programs = [] as string[], electron = false } = {}) {
  const execPath = platform === 'win32' ? 'C:\\Program Files\\nodejs\\node.exe' : '/usr/local/bin/node';
  return new System({ platform, execPath, electron, isProgram: (path) => programs.includes(path) });
}

test('Windows finds a program only in the absolute folders of Path', () => {
  const git = 'C:\\Program Files\\Git\\cmd\\git.exe';
  const windows = on('win32', {
    programs: ['git.exe', 'tools\\git.exe', '\\tools\\git.exe', 'C:git.exe', git],
  });
  expect(
    windows.findProgram('git', { Path: '.;;tools;\\tools;C:;C:\\Windows;"C:\\Program Files\\Git\\cmd"' }),
  ).toBe(git);
  expect(windows.findProgram('git', { Path: '.;tools' })).toBeUndefined();
  expect(windows.findProgram('git', {})).toBeUndefined();
});

test.each(['linux', 'darwin'] as const)(
  '%s finds a program only in the absolute folders of PATH',
  (platform) => {
    const programs = ['git', 'bin/git', '/opt/bin/git', '/usr/bin/git'];
    const host = on(platform, { programs });
    const env = { PATH: ':.:bin:/opt/bin:/usr/bin', Path: '/elsewhere' };
    expect(host.findProgram('git', env)).toBe('/opt/bin/git');
    // An upgrade may remove the program that was found before.
    programs.splice(2, 1);
    expect(host.findProgram('git', env)).toBe('/usr/bin/git');
  },
);

test.each([undefined, 'guarded'] as const)(
  "a repository's own git does not run, in the group %s",
  async (group) => {
    const box = sandbox();
    writeFileSync(box.path('git'), '#!/bin/sh\necho planted\n', { mode: 0o755 });
    const { stdout } = await execGit(['--version'], {
      cwd: box.root,
      env: { PATH: `.::${process.env.PATH}` },
      group,
    });
    expect(stdout.toString()).toMatch(/^git version/);
  },
);

test('the absent path is below a file', () => {
  expect(on('win32').absentPath).toBe('C:\\Program Files\\nodejs\\node.exe\\absent');
  expect(existsSync(system.absentPath)).toBe(false);
});

test("git takes the absent Git directory for no repository, also with a folder's own settings", async () => {
  expect(on('win32').absentGitDir).toBe('C:\\Program Files\\nodejs\\node.exe.no-repository');
  const box = sandbox();
  await box.git('.', 'init', '-q', 'work');
  await box.git('work', 'config', 'user.name', 'Local');
  await box.git('.', 'config', '--file', 'included', 'user.name', 'Included');
  await box.git('.', 'config', '--global', 'includeIf.gitdir:~/.path', box.path('included'));
  expect(await box.git('work', `--git-dir=${system.absentGitDir}`, 'config', 'user.name')).toBe('Test');
});

test('Windows ends a process with all that it has started', async () => {
  expect(on('win32').treeKiller(7, { SystemRoot: 'D:\\Win' })).toEqual([
    'D:\\Win\\System32\\taskkill.exe',
    '/f',
    '/t',
    '/pid',
    '7',
  ]);
  expect([on('linux').treeKiller(7), on('darwin').treeKiller(7)]).toEqual([undefined, undefined]);

  // A script stands in for taskkill, and must be what ends the child.
  const box = sandbox();
  mkdirSync(box.path('bin'));
  writeFileSync(box.path('bin/taskkill'), '#!/bin/sh\nkill -s KILL "$4"\n', { mode: 0o755 });
  const windows = new System({ ...THIS_MACHINE, platform: 'win32' });
  const real = windows.treeKiller.bind(windows);
  windows.treeKiller = (pid) => [box.path('bin/taskkill'), ...real(pid)!.slice(1)];
  const child = spawn('sleep', ['60']);
  await once(child, 'spawn');
  endProcess(child, {}, windows);
  expect(await once(child, 'exit')).toEqual([null, 'SIGKILL']);
});

test('on Linux the variables for Windows programs are added to WSLENV', () => {
  const env = { WSLENV: 'WT_SESSION:GCM_INTERACTIVE/u:USERPROFILE/p' };
  expect(on('linux').forWindowsPrograms(['GCM_INTERACTIVE'], env)).toEqual({
    WSLENV: 'WT_SESSION:USERPROFILE/p:GCM_INTERACTIVE',
  });
  expect(on('linux').forWindowsPrograms(['A', 'B'], {})).toEqual({ WSLENV: 'A:B' });
  for (const platform of ['win32', 'darwin'] as const)
    expect(on(platform).forWindowsPrograms(['A'], env)).toEqual({});
});

test.each([
  ['hasProcessGroups', true, true, false],
  ['canSyncReadOnly', true, true, false],
  ['hasDurableWrites', true, false, false],
  ['hasThreadPriorities', true, false, false],
  ['hasPromptFolderWatches', true, false, false],
  ['hasCredentialCache', true, true, false],
  ['blocksEditorUpdate', false, false, true],
  ['pipePrefix', undefined, undefined, '\\\\.\\pipe\\'],
  ['netrcNames', ['.netrc'], ['.netrc'], ['.netrc', '_netrc']],
])('%s on Linux, macOS and Windows, in an editor', (name, ...expected) => {
  const platforms = ['linux', 'darwin', 'win32'] as const;
  expect(platforms.map((platform) => on(platform, { electron: true })[name])).toEqual(expected);
});

test("an agent that runs on Node does not hold up the editor's update", () => {
  expect(on('win32').blocksEditorUpdate).toBe(false);
});
