// The tests that need OpenSSH's client and server or the `script` utility, which `npm test` must not depend on.
import { defineConfig } from 'vitest/config';
import base from '../../vitest.config.js';

export default defineConfig({ test: { ...base.test, include: ['test/system/*.test.ts'] } });
