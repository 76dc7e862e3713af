import base from '../../vitest.config.js';

// The files share one Ceph, and run one at a time so that the engines get their share of the machine.
export default {
  test: {
    ...base.test,
    include: ['test/cluster/*.test.ts'],
    globalSetup: 'test/cluster/ceph.ts',
    maxWorkers: 1,
    testTimeout: 240_000,
  },
};
