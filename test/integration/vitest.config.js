// The integration tests whose results can depend on the version of git, for a second run with another version.
import base from '../../vitest.config.js';

/** These test storage, limits, access, restarts and failover. In them, git only sends and receives ordinary packs. */
const SAME_WITH_ANY_GIT = [
  '{crash,fuzz,housekeeping,lfs,oidc,peers,regions,ssh,store,webhooks}/**',
  'api/http.test.ts',
  'agent/{daemon,failover,health,history,lifetime,nodes,packs,region-faults,region-trust,repo,uninstall}.test.ts',
  'cache/{access,subscriptions,trouble}.test.ts',
  'negotiation/round-trips.test.ts',
  'node/{access,bad-packs,endpoint-client,history,limits,push-checks,push-endpoints,transactions}.test.ts',
  'node/{catalog,copy,disk-cache,flat-cost,full-disk,isolation,operator,peers,storage,websocket}.test.ts',
  'setup/demo-regions.test.ts',
];

/** The same goes for these slow tests of the other files, as patterns of their names. One that is renamed runs again. */
const SLOW_AND_SAME_WITH_ANY_GIT = [
  // agent/cached-clone: the agent's downloads and its cache.
  'a clone that is (cancelled|killed) resumes',
  'a clone outlasts a dropped connection',
  'a clone into the place of a deleted one',
  'partial data that was damaged is refused',
  'a clone starts over when its pack is replaced',
  'clones share one download',
  'a clone works without the cache',
  'a replaced pack serves until',
  // agent/verify-later: the agent's records, and what it asks of a node.
  'clones share a pending verification',
  'the loss of a pending .* is reported',
  'a clone from a node .* is verified first',
  // mirror/trouble: reports, schedules and keys.
  'failed maintenance and damage are told',
  'with its mirror down a clone is prefetched from the host',
  'a mirror obeys Retry-After',
  "with keys, a mirror's password and secret are encrypted",
  // node/cached-packs: a merge runs no git.
  'small packs are merged as pushes pile up',
];

export default {
  test: {
    ...base.test,
    include: ['test/integration/**/*.test.ts'],
    exclude: SAME_WITH_ANY_GIT.map((pattern) => `test/integration/${pattern}`),
    testNamePattern: new RegExp(`^(?!.*(${SLOW_AND_SAME_WITH_ANY_GIT.join('|')}))`),
  },
};
