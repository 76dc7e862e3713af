// Clients push to real node processes while those and the receiver are killed. The seed fixes the faults and the
// clients' choices, but not the timing.
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { freePort, startServer, until } from '../../../cluster/servers.ts';
import { NodeProcess } from '../../../support/node-process.ts';
import { idOf, packOf, wholeEntry } from '../../../support/packs.ts';
import { Random } from '../../../support/random.ts';
import type { Sandbox } from '../../../support/sandbox.ts';
import { hex, text, wireClient } from '../../../support/wire-client.ts';
import type { Observed, Update } from './check.ts';

const SECRET = 'the secret of the run';
const ZERO = '0'.repeat(40);
const LONGER_THAN_A_LEASE_MS = 13_000;

export const FAULTS = [
  'kill the receiver',
  'kill the sender',
  'kill another node',
  'kill everything',
  'stop the sender',
  'suspend the sender',
] as const;

interface Plan {
  seed: string;
  nodes: number;
  pushers: number;
  faults: (typeof FAULTS)[number][];
  /** The flags of the stores. Without them, the nodes share one data folder. */
  stores?: string[];
  /** Runs once a node is dead. */
  afterKill?(): Promise<void>;
  onFault?(fault: string): void;
}

export async function runWithFaults(box: Sandbox, plan: Plan): Promise<Observed> {
  const random = new Random(plan.seed);
  const nodes = [];
  for (let at = 0; at < plan.nodes; at++) {
    // An event's URLs tell which node has sent it.
    const flags = [
      '--hook-hosts',
      '127.0.0.1',
      '--public-url',
      `http://node${at}.test`,
      ...(plan.stores ?? []),
    ];
    const listen = ['--listen', `127.0.0.1:${await freePort()}`];
    nodes.push(
      await new NodeProcess(box, box.path(`node-data${plan.stores ? at : ''}`), [
        ...flags,
        ...listen,
      ]).start(),
    );
  }
  const [port, file] = [await freePort(), box.path('received')];
  writeFileSync(file, '');
  const received = () =>
    readFileSync(file, 'utf8')
      .split('\n')
      .slice(0, -1)
      .map((line) => JSON.parse(line));
  const startReceiver = () =>
    startServer(
      process.execPath,
      [join(import.meta.dirname, 'receiver.js'), String(port), file, SECRET],
      box.path('receiver.log'),
    );
  let receiver = await startReceiver();
  box.defer(() => receiver.kill());
  const ask = async (request) => {
    const client = await wireClient(box, nodes[0].repo());
    return client.ask(request).finally(() => client.socket.terminate());
  };
  await ask({ create: {} });
  await ask({
    hooks: { add: { endpoint: `http://127.0.0.1:${port}/`, secret: SECRET, rootUrl: nodes[0].url } },
  });

  const acknowledged: Update[] = [];
  const pushing = new AbortController();
  box.defer(() => pushing.abort());
  const pushers = Array.from({ length: plan.pushers }, (_, at) =>
    keepPushing(box, {
      name: `pusher${at}`,
      random: new Random(`${plan.seed}/${at}`),
      nodes,
      acknowledged,
      signal: pushing.signal,
    }),
  );
  const failure = Promise.all(pushers).then(
    () => undefined,
    (error) => error,
  );

  async function kill(...victims) {
    await Promise.all(victims.map((node) => node.stop('SIGKILL')));
    await plan.afterKill?.();
    for (const node of victims) await node.start();
  }
  for (const fault of plan.faults) {
    const count = received().length + 10 + random.below(40);
    await until('deliveries go on', () => received().length >= count, 100);
    plan.onFault?.(fault);
    const sender = nodes[received().at(-1).node];
    const killsReceiver = fault === 'kill the receiver' || fault === 'kill everything';
    if (killsReceiver) await receiver.kill();
    if (fault === 'kill the sender') await kill(sender);
    if (fault === 'kill another node') await kill(random.pick(nodes.filter((node) => node !== sender)));
    if (fault === 'kill everything') await kill(...nodes);
    if (fault === 'stop the sender') await sender.stop().then(() => sender.start());
    if (fault === 'suspend the sender') {
      process.kill(sender.pid, 'SIGSTOP');
      await sleep(LONGER_THAN_A_LEASE_MS);
      process.kill(sender.pid, 'SIGCONT');
    }
    if (killsReceiver) receiver = await startReceiver();
  }
  pushing.abort();
  const error = await failure;
  if (error) throw error;
  await until('nothing is pending', async () => (await ask({ hooks: {} })).hooks.hooks[0].pending === 0, 600);
  return { history: await readHistory(ask), acknowledged, received: received() };
}

/** Creates, moves, forces and deletes up to three refs at a time, of its own and shared ones, through any node. */
async function keepPushing(box: Sandbox, { name, random, nodes, acknowledged, signal }) {
  const refs = ['a', 'b', 'c'].flatMap((each) => [`refs/heads/${name}/${each}`, `refs/heads/shared/${each}`]);
  let commits = 0;
  while (!signal.aborted) {
    let client;
    try {
      client = await wireClient(box, random.pick(nodes).repo());
      for (let count = 0; count < 10 && !signal.aborted; count++) {
        const current = await client.refs();
        const entries = [wholeEntry('tree', '')];
        const updates = random.sample(refs, 1 + random.below(3)).map((ref) => {
          const before = current[ref] ?? '';
          if (before && random.chance(0.15)) return [ref, before, ''];
          const parent = before && random.chance(0.8) ? `parent ${before}\n` : '';
          const who = 'A <a@example.com> 1700000000 +0000';
          const commit = `tree ${idOf('tree', '')}\n${parent}author ${who}\ncommitter ${who}\n\n${name} ${commits++}\n`;
          entries.push(wholeEntry('commit', commit));
          return [ref, before, idOf('commit', commit)];
        });
        const refusals = await client.push(updates, packOf(entries));
        for (const [at, [ref, before, after]] of updates.entries())
          if (!refusals[at]) acknowledged.push({ ref, before: before || ZERO, after: after || ZERO });
        await sleep(random.below(200));
      }
    } catch (error) {
      // Anything but a node that has gone or is stopping is a failure of the run.
      const isGone = /^(UNAVAILABLE|CONFLICT|CANCELLED|ECONNREFUSED|ECONNRESET|EPIPE)$/.test(error.code);
      if (!isGone && !error.message.endsWith('response: 503')) throw error;
      await sleep(20);
    } finally {
      client?.socket.terminate();
    }
  }
}

async function readHistory(ask) {
  const updates = [];
  let pageToken;
  do {
    const { history } = await ask({ history: { limit: 1000, pageToken } });
    for (const { name, version, oldId, newId } of history.entries)
      updates.push({ version, ref: text(name), before: hex(oldId) || ZERO, after: hex(newId) || ZERO });
    pageToken = history.nextPageToken;
  } while (pageToken.length > 0);
  return updates.sort((a, b) => a.version - b.version || (a.ref < b.ref ? -1 : 1));
}
