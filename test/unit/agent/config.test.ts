import { mkdirSync, writeFileSync } from 'node:fs';
import { dirname } from 'node:path';
import { afterEach, expect, test, vi } from 'vitest';
import { GitConfig } from '../../../agent/git/config.ts';
import { sandbox } from '../../support/sandbox.ts';

afterEach(() => vi.unstubAllEnvs());

test.each([
  ['.gitconfig', undefined, undefined],
  ['.config/git/config', undefined, undefined],
  ['xdg/git/config', 'XDG_CONFIG_HOME', 'xdg'],
  ['global', 'GIT_CONFIG_GLOBAL', 'global'],
])('a new %s makes the configuration stale', async (file, variable, value) => {
  const box = sandbox();
  const home = (path) => box.path('home', path);
  const env = { HOME: home(''), XDG_CONFIG_HOME: undefined, GIT_CONFIG_GLOBAL: undefined };
  if (variable) env[variable] = home(value);
  for (const name in env) vi.stubEnv(name, env[name]);
  const config = await GitConfig.read();
  expect(config.isStale()).toBe(false);

  mkdirSync(dirname(home(file)), { recursive: true });
  writeFileSync(home(file), '[dht]\nprobe = read\n');
  expect((await box.tryGit('.', ['config', 'dht.probe'], { env })).stdout).toBe('read\n');
  expect(config.isStale()).toBe(true);
});
