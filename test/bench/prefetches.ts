import { AgentClient } from '../../agent/client/index.ts';
import type { Developer } from './developer.ts';
import { printHeading, printRow } from './report.ts';
import type { Stage } from './stage.ts';

const PUSHES = 25;

/** How long a push by stock git takes to reach another clone's refs/prefetch/. */
export async function prefetches({ box, dht, node, verify, discard }: Stage, { old, copy }: Developer) {
  await copy('clean', node.near());
  await box.git('work', 'remote', 'set-branches', 'origin', 'live');
  await dht('work', 'register');
  await box.run('.', 'cp', ['-al', 'clean', 'pusher']);
  await box.git('pusher', 'checkout', '-qf', '-b', 'live', old);
  const agent = (await AgentClient.join({ home: box.env.GIT_DHT_HOME }))!;
  await agent.call('subscribe', {});

  const fromStart: number[] = [];
  const fromEnd: number[] = [];
  for (let i = 0; i < PUSHES; i++) {
    const id = await box.commit('pusher', { 'live.txt': `${i}\n` });
    const arrival = new Promise<number>((resolve) => {
      const stop = agent.onEvent((event) => {
        if (event.type !== 'prefetched' || !event.moved.some(({ newId }) => newId === id)) return;
        stop();
        resolve(performance.now());
      });
    });
    const start = performance.now();
    await box.git('pusher', 'push', '-q', node.near(), 'live');
    const end = performance.now();
    fromStart.push(Math.round((await arrival) - start));
    fromEnd.push(Math.round((await arrival) - end));
    await verify('work', 'refs/prefetch/remotes/origin/live', id, old);
  }
  agent.close();
  await Promise.all(['work', 'pusher'].map(discard));
  printHeading("A push reaches a registered clone's `refs/prefetch/`, on loopback");
  printRow('From the start of `git push`', 'ms', fromStart);
  printRow('From its end', 'ms', fromEnd);
}
