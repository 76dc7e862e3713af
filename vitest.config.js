import { devNull } from 'node:os';
import { defineConfig } from 'vitest/config';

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
    env: { no_proxy: '*', GIT_CONFIG_GLOBAL: devNull, GIT_CONFIG_NOSYSTEM: '1' },
  },
});
