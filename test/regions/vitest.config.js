import base from '../../vitest.config.js';

// These tests make network namespaces, so they need root. They spend most of their time waiting for packets.
export default { test: { ...base.test, include: ['test/regions/**/*.test.ts'], testTimeout: 240_000 } };
