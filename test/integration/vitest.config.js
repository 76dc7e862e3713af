// The integration tests whose results can depend on the version of git, for a second run with another version.
import base from '../../vitest.config.js';

/** These test storage, restarts and failover. In them, git only sends and receives ordinary packs. */
const SAME_WITH_ANY_GIT = [
  '{crash,fuzz,housekeeping,lfs,oidc,ssh,store}/**',
  'api/http.test.ts',
  'agent/{daemon,failover,health,lifetime,nodes}.test.ts',
  'webhooks/{commands,delivery,faults}.test.ts',
  'node/endpoint-client.test.ts',
  'node/{catalog,copy,disk-cache,flat-cost,full-disk,isolation,operator,peers,storage,websocket}.test.ts',
];

export default {
  test: {
    ...base.test,
    include: ['test/integration/**/*.test.ts'],
    exclude: SAME_WITH_ANY_GIT.map((pattern) => `test/integration/${pattern}`),
  },
};
