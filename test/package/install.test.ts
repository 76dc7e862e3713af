import { readdirSync, readFileSync, rmSync } from 'node:fs';
import { delimiter, join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { expect, test } from 'vitest';
import { listRefs, randomHistory } from '../support/history.ts';
import { NodeProcess } from '../support/node-process.ts';
import { DIST, sandbox, type Sandbox } from '../support/sandbox.ts';
import { freshCheckout, NPM_ENV, USER_PATH } from './fresh-checkout.ts';

async function npm(box: Sandbox, cwd: string, ...args: string[]) {
  const { status, stdout, stderr } = await box.run(cwd, 'npm', args, { env: NPM_ENV });
  expect(status, stdout + stderr).toBe(0);
}

/** Does the main job with nothing but the commands in `bin`. */
async function expectItWorks(box: Sandbox, bin: string) {
  rmSync(box.path('checkout'), { recursive: true });
  box.env.PATH = box.path(bin) + delimiter + USER_PATH;
  const node = new NodeProcess(box);
  node.executable = box.path(bin, 'git-dht-node');
  const url = (await node.start()).repo();

  const { refs } = await randomHistory(box, 'source.git', { seed: 1 });
  await box.git('source.git', 'push', '-q', '--mirror', url);
  box.defer(() => box.tryGit('.', ['dht', 'agent', 'stop']));
  await box.git('.', 'dht', 'clone', url, 'clone');
  expect(await box.git('clone', 'rev-parse', 'HEAD')).toBe(refs['refs/heads/main']);

  await box.git('.', 'clone', '-q', `dht::${url}`, 'teammate');
  const pushed = await box.commit('teammate', { new: 'text' });
  await box.git('teammate', 'push', '-q');
  expect(readFileSync(box.path('agent-home/agent.log'), 'utf8')).toContain('git-remote-dht: push ');
  await expect
    .poll(async () => (await listRefs(box, 'clone'))['refs/prefetch/remotes/origin/main'])
    .toBe(pushed);
  await box.git('clone', 'fsck', '--full');
}

test('the package works when installed from npm pack', async () => {
  const box = sandbox();
  await freshCheckout(box, 'checkout');
  await npm(box, 'checkout', 'pack', '--pack-destination', box.root);
  const tarball = readdirSync(box.root).find((name) => name.endsWith('.tgz'))!;
  await npm(box, '.', 'install', '--global', '--prefix', box.path('prefix'), box.path(tarball));
  await expectItWorks(box, 'prefix/bin');
});

test.each([
  ['in a project', [], 'prefix/node_modules/.bin'],
  ['globally', ['--global', '--install-links'], 'prefix/bin'],
])('the package works when installed %s from a git URL', async (_, flags, bin) => {
  const box = sandbox();
  await freshCheckout(box, 'checkout');
  await npm(
    box,
    '.',
    'install',
    ...flags,
    '--prefix',
    box.path('prefix'),
    `git+${pathToFileURL(box.path('checkout'))}`,
  );
  await expectItWorks(box, bin);
});

// Through npm itself this is a race: without the flag it sometimes fails before it runs our script.
test('a global install from a git URL names the flag that npm needs for it', async () => {
  const env = { _PACOTE_NO_PREPARE_: 'git+file:///checkout', npm_config_global: 'true' };
  const script = join(DIST, '../scripts/install.js');
  const { status, stderr } = await sandbox().run('.', process.execPath, [script, '--if-missing'], { env });
  expect([status, stderr]).toEqual([1, expect.stringContaining('npm install --global --install-links URL')]);
});
