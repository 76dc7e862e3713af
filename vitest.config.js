import { mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { defineConfig } from 'vitest/config';

// This is a real file, because `git config --global` run by root would replace the null device.
const gitConfig = join(import.meta.dirname, '.cache/empty.gitconfig');
mkdirSync(join(import.meta.dirname, '.cache'), { recursive: true });
writeFileSync(gitConfig, '');

export default defineConfig({
  test: {
    include: ['test/{unit,integration}/**/*.test.ts'],
    // Deadlines only catch hangs. No test asserts on speed.
    testTimeout: 120_000,
    hookTimeout: 120_000,
    expect: { requireAssertions: true, poll: { timeout: 30_000, interval: 100 } },
    // One more than two cores can keep busy, since many tests wait for a timer or a lease.
    maxWorkers: 3,
    // A sandbox has an environment of its own. This keeps the machine's proxy and Git configuration from what
    // runs in a test's process.
    env: { no_proxy: '*', GIT_CONFIG_GLOBAL: gitConfig, GIT_CONFIG_NOSYSTEM: '1' },
  },
});
