import base from '../../vitest.config.js';

// These tests need this repository's history, the npm registry for the first build of a release, etcd and Ceph.
export default {
  test: {
    ...base.test,
    include: ['test/release/*.test.ts'],
    globalSetup: 'test/release/build-releases.ts',
    testTimeout: 600_000,
    hookTimeout: 600_000,
  },
};
