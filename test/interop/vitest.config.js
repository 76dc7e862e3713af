// The tests with other people's clients, proxy and object store. `test/interop/tools.ts` says where they come from.
import { defineConfig } from 'vitest/config';
import base from '../../vitest.config.js';

export default defineConfig({
  test: { ...base.test, include: ['test/interop/*.test.ts'], hookTimeout: 600_000, maxWorkers: 2 },
});
