import base from '../../vitest.config.js';

// These tests install from the registry, so they are apart from `npm test` and have longer deadlines.
// They mostly wait for their installs, so all files run at once.
export default {
  test: { ...base.test, include: ['test/package/*.test.ts'], testTimeout: 600_000 },
};
