import { describe, expect, test } from 'vitest';
import { sandbox } from '../support/sandbox.ts';
import { CURRENT, RELEASES } from './releases.ts';
import { clientDeclarations, commandLine, documentedRoutes, expectKept } from './surface.ts';
import { takeTour } from './tour.ts';

const ANSWERS = [
  'status.repositories[].remotes[].state = "paused"',
  'git dht history.updates[].kind = "forced"',
  'history without a token.code = "UNAUTHENTICATED"',
  'event upstreamForced.dropped = 1',
  '/-/ready.status = 200',
];
const MONITORING = [
  '# TYPE git_dht_request_seconds histogram',
  'git_dht_transfers_total kind="push"',
  'audit of push.refs[].ref = "refs/heads/main"',
];

describe.each(RELEASES)('the release $name', (release) => {
  let tour: ReturnType<typeof takeTour>;
  const releasedTour = () => (tour ??= takeTour({ client: release, agent: release, node: release }));

  test('has no method, event, JSON output or documented route that the tour leaves out', async () => {
    const declarations = clientDeclarations(release).join('\n');
    const names = (pattern: RegExp, text: string) => [...text.matchAll(pattern)].map((match) => match[1]);
    const box = sandbox();
    const flags = [
      ...(await commandLine(box, release, 'git-dht')),
      ...(await commandLine(box, release, 'git-dht-node')),
    ];
    const subjects = [
      // Every tour ends with `stop`, whose answer the client library keeps to itself.
      ...names(/^Methods\.(\w+)\(\)$/gm, declarations).filter((method) => method !== 'stop'),
      ...names(/^AgentEvent\("(\w+)"\)/gm, declarations).map((type) => `event ${type}`),
      ...names(/^(.*) --json$/gm, flags.join('\n')).map((command) => command.replace('git-dht ', 'git dht ')),
      ...documentedRoutes(release),
    ];
    const { answers } = await releasedTour();
    const visited = (subject: string) => answers.some((fact) => new RegExp(`^${subject}[ .:]`).test(fact));
    expect(subjects).toEqual(expect.arrayContaining(['gc', 'event health', 'git dht doctor', '/-/live']));
    expect(subjects.filter((subject) => !visited(subject))).toEqual([]);
  });

  test('as client and agent gets the same answers from the current node, which keeps its metrics and audit log', async () => {
    const released = await releasedTour();
    const current = await takeTour({ client: release, agent: release, node: CURRENT });
    expectKept(released.answers, current.answers, ANSWERS);
    expectKept(released.monitoring, current.monitoring, MONITORING);
  });

  test.each([
    ['as the node of the current client and agent', { client: CURRENT, agent: CURRENT, node: release }],
    ['as the client of the current agent and node', { client: release, agent: CURRENT, node: CURRENT }],
    ['as the agent between the current client and node', { client: CURRENT, agent: release, node: CURRENT }],
    ['replaced in full by the current code', { client: CURRENT, agent: CURRENT, node: CURRENT }],
  ])('%s gives the same answers', async (_, versions) => {
    expectKept((await releasedTour()).answers, (await takeTour(versions)).answers, ANSWERS);
  });
});
