// The cache and mirrors in front of a real Gitea, with the real Git LFS. `.ci/install-tools` installs both.
import { defineConfig } from 'vitest/config';
import base from '../../vitest.config.js';

export default defineConfig({
  test: {
    ...base.test,
    include: ['test/gitea/*.test.ts'],
    testTimeout: 300_000,
    hookTimeout: 300_000,
    maxConcurrency: 8,
  },
});
