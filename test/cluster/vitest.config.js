import base from '../../vitest.config.js';

/** These mostly wait, and leave Ceph as it is, so two can run at a time. */
const SHARING = ['nodes', 'contracts', 'etcd-client', 'etcd-password'].map(
  (name) => `test/cluster/${name}.test.ts`,
);

function project(name, groupOrder, options) {
  return { test: { ...base.test, name, testTimeout: 240_000, sequence: { groupOrder }, ...options } };
}

// All files use one Ceph.
export default {
  test: {
    globalSetup: 'test/cluster/ceph.ts',
    projects: [
      project('sharing', 1, { include: SHARING, maxWorkers: 2 }),
      project('alone', 2, { include: ['test/cluster/*.test.ts'], exclude: SHARING, maxWorkers: 1 }),
    ],
  },
};
