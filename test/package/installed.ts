import { readFileSync, rmSync } from 'node:fs';
import { delimiter } from 'node:path';
import { pathToFileURL } from 'node:url';
import { expect } from 'vitest';
import { listRefs, randomHistory } from '../support/history.ts';
import { NodeProcess } from '../support/node-process.ts';
import type { Sandbox } from '../support/sandbox.ts';
import { freshCheckout, NPM_ENV, USER_PATH } from './fresh-checkout.ts';

export async function npm(box: Sandbox, cwd: string, ...args: string[]) {
  const { status, stdout, stderr } = await box.run(cwd, 'npm', args, { env: NPM_ENV });
  expect(status, stdout + stderr).toBe(0);
}

/** Does the main job with nothing but the commands in `bin`. */
export async function expectItWorks(box: Sandbox, bin: string) {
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

/** Installs a fresh checkout into the folder `prefix`, as from a git URL. */
export async function installFromGit(box: Sandbox) {
  await freshCheckout(box, 'checkout');
  const url = `git+${pathToFileURL(box.path('checkout'))}`;
  await npm(box, '.', 'install', '--global', '--install-links', '--prefix', box.path('prefix'), url);
}
