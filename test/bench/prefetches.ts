// How long a push by stock git takes to reach another clone's refs/prefetch/.
import { AgentClient } from '../../agent/client/index.ts';
import type { Developer } from './developer.ts';
import { printHeading, printRow, timed } from './report.ts';
import { pushOverHttp, ZERO } from './smart-http.ts';
import type { Stage } from './stage.ts';

const PUSHES = 25;
const BRANCHES = 50_000;

/** Resolves to the time at which a subscribed agent reports that it has prefetched a commit. */
export function whenPrefetched(agent: AgentClient, id: string) {
  return new Promise<number>((resolve) => {
    const stop = agent.onEvent((event) => {
      if (event.type !== 'prefetched' || !event.moved.some(({ newId }) => newId === id)) return;
      stop();
      resolve(performance.now());
    });
  });
}

/** Commits to the branch `live` of the clone `pusher`, and pushes that to `url`, where the clone `work` is registered. */
async function timePrefetches({ box, verify, discard }: Stage, url: string, title: string) {
  const base = await box.git('pusher', 'rev-parse', 'HEAD');
  const agent = (await AgentClient.join({ home: box.env.GIT_DHT_HOME }))!;
  await agent.call('subscribe', {});

  const fromStart: number[] = [];
  const fromEnd: number[] = [];
  for (let i = 0; i < PUSHES; i++) {
    const id = await box.commit('pusher', { 'live.txt': `${i}\n` });
    const arrival = whenPrefetched(agent, id);
    const start = performance.now();
    await box.git('pusher', 'push', '-q', url, 'live');
    const end = performance.now();
    fromStart.push(Math.round((await arrival) - start));
    fromEnd.push(Math.round((await arrival) - end));
    await verify('work', 'refs/prefetch/remotes/origin/live', id, base);
  }
  agent.close();
  await Promise.all(['work', 'pusher'].map(discard));
  printHeading(title);
  printRow('From the start of `git push`', 'ms', fromStart);
  printRow('From its end', 'ms', fromEnd);
}

export async function prefetches(stage: Stage, { old, copy }: Developer) {
  const { box, dht, node, branch } = stage;
  await copy('clean', node.near());
  await box.git('work', 'remote', 'set-branches', 'origin', 'live');
  await dht('work', 'register');
  await box.run('.', 'cp', ['-al', 'clean', 'pusher']);
  // A client that holds none of the server's tips would push the whole history again.
  await box.git('pusher', 'fetch', '-q', node.near(), branch);
  await box.git('pusher', 'checkout', '-qf', '-b', 'live', old);
  await timePrefetches(
    stage,
    node.near(),
    "A push reaches a registered clone's `refs/prefetch/`, on loopback",
  );
}

/** Each branch has a commit of its own, and the registered clone follows them all. */
export async function manyBranches(stage: Stage) {
  const { box, dht, node } = stage;
  const url = node.near('branches');
  const commit = (branch: string, at: number) =>
    `commit refs/heads/${branch}\nmark :${at + 1}\ncommitter Developer <developer@example.com> ${1_700_000_000 + at} +0000\n` +
    `data 0\n${at > 0 ? 'from :1\n' : ''}M 100644 inline file.txt\ndata <<END\n${at}\nEND\n\n`;
  const names = ['main', ...Array.from({ length: BRANCHES }, (_, at) => `topic-${at}`)];
  await box.git('.', 'init', '-q', '--bare', 'branches.git');
  await box.gitBytes('branches.git', ['fast-import', '--quiet'], { input: names.map(commit).join('') });
  // `git push` compares each of its refspecs with each ref, which would take over ten minutes here.
  const listing = await box.git('branches.git', 'for-each-ref', `--format=%(refname) ${ZERO} %(objectname)`);
  const pack = await box.gitBytes('branches.git', ['pack-objects', '-q', '--all', '--stdout'], { input: '' });
  await pushOverHttp(
    url,
    listing.split('\n').map((line) => line.split(' ')),
    pack,
  );
  await box.git('.', 'clone', '-q', url, 'work');
  await box.git('.', 'clone', '-q', url, 'pusher');
  await box.git('pusher', 'checkout', '-q', '-b', 'live');
  const first = await timed(() => dht('work', 'register').then(() => dht('work', 'prefetch')));
  await timePrefetches(stage, url, `A push is prefetched, with ${BRANCHES.toLocaleString('en')} branches`);
  printRow('Registering the clone, and prefetching every branch', 's', [first]);
}
