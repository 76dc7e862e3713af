// Runs inside the extension host, whose workspace is the clone `work` beside the repository `source`.
import assert from 'node:assert/strict';
import { execFileSync } from 'node:child_process';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import * as vscode from 'vscode';
import { AgentClient } from '../../../agent/client/index.ts';

const work = vscode.workspace.workspaceFolders![0].uri.fsPath;
const source = join(work, '../source');
const extension = vscode.extensions.getExtension('git-dht.git-dht')!;
const git = (cwd: string, ...args: string[]) => execFileSync('git', args, { cwd, encoding: 'utf8' }).trim();
const execute = (name: string) => vscode.commands.executeCommand(`gitDht.${name}`);

async function until(condition: () => unknown) {
  for (const deadline = Date.now() + 30_000; !(await condition()); await sleep(100))
    assert.ok(Date.now() < deadline, `never true: ${condition}`);
}

async function ask(method, params = {}) {
  const client = await AgentClient.join();
  return client?.call(method, params).finally(() => client.close());
}

const tests = {
  async 'registers every command of its manifest'() {
    await extension.activate();
    const registered = await vscode.commands.getCommands();
    for (const { command } of extension.packageJSON.contributes.commands)
      assert.ok(registered.includes(command), `${command} is not registered`);
  },

  async "starts the agent on the editor's own runtime"() {
    await until(() => ask('info'));
    const { pid } = await ask('info');
    await execute('restartAgent');
    assert.notEqual((await ask('info')).pid, pid);
  },

  async 'prefetches on request while paused'() {
    await execute('pause');
    assert.equal((await ask('status', { path: work })).repositories[0].paused, true);
    writeFileSync(join(source, 'binary'), Buffer.from([0, 255, 13, 10]));
    git(source, 'add', 'binary');
    git(source, 'commit', '-qm', 'Add a binary file');
    git(source, 'push', '-q', 'origin', 'main');
    await execute('prefetch');
    assert.equal(
      git(work, 'rev-parse', 'refs/prefetch/remotes/origin/main'),
      git(source, 'rev-parse', 'HEAD'),
    );
  },

  async 'serves a prefetched file byte for byte, and read-only'() {
    const query = JSON.stringify({ repository: work, id: git(source, 'rev-parse', 'HEAD:binary') });
    const uri = vscode.Uri.from({ scheme: 'git-dht', path: '/binary', query });
    assert.deepEqual([...(await vscode.workspace.fs.readFile(uri))], [0, 255, 13, 10]);
    await assert.rejects(async () => vscode.workspace.fs.writeFile(uri, Buffer.from('other')));
  },
};

/** Writes what became of each test to report.json beside the workspace. */
export async function run() {
  const report = {};
  for (const [name, test] of Object.entries(tests))
    report[name] = await test().then(
      () => 'passed',
      (error) => error.stack,
    );
  writeFileSync(join(work, '../report.json'), JSON.stringify(report));
}
