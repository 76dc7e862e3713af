// `npm run bench:idle`: what an agent costs while nobody uses its 100 repositories. This needs Linux.
import assert from 'node:assert/strict';
import { utimesSync } from 'node:fs';
import { loadavg } from 'node:os';
import { setTimeout as sleep } from 'node:timers/promises';
import { AgentClient } from '../../agent/client/index.ts';
import { IDLE_POLL_MS } from '../../agent/prefetch/poller/interval.ts';
import { TestAgent } from '../support/agent.ts';
import { startNodeProcess } from '../support/node-process.ts';
import { Sandbox } from '../support/sandbox.ts';
import { startSshd } from '../support/sshd.ts';
import { HOSTED, plainHost } from '../support/upstream.ts';
import { cpuSeconds, mebibytes } from './processes.ts';

const KINDS = { cluster: 50, http: 40, ssh: 10 };
const WINDOW_SECONDS = 120;
/** The jitter shortens an interval by up to a tenth. */
const POLL_SECONDS = (0.9 * IDLE_POLL_MS) / 1000;

const box = new Sandbox();
process.once('SIGINT', () => box.dispose().finally(() => process.exit(130)));
try {
  const [host, sshd, node] = [await plainHost(box), await startSshd(box), await startNodeProcess(box)];
  await box.git('.', 'config', '--global', 'core.sshCommand', sshd.command);
  const agent = new TestAgent(box);
  await agent.client();
  const client = (await AgentClient.join({ home: agent.home }))!;
  box.defer(() => client.close());
  const plain: string[] = [];
  for (const [kind, amount] of Object.entries(KINDS)) {
    for (let at = 0; at < amount; at++) {
      const path = box.path(`${kind}-${at}`);
      const url = { cluster: node.repo(`team/${at}`), http: host.url, ssh: sshd.url(HOSTED) }[kind];
      if (kind === 'cluster') await box.git('source', 'push', '-q', url, 'main');
      else plain.push(path);
      await box.run('.', 'cp', ['-a', 'source', path]);
      await box.git('.', '-C', path, 'remote', 'set-url', 'origin', url);
      const yesterday = new Date(Date.now() - 86_400_000);
      utimesSync(`${path}/.git/index`, yesterday, yesterday);
      await client.call('register', { path });
    }
  }

  const { pid } = await client.call('info', {});
  const cpu = () => cpuSeconds(pid).own + cpuSeconds(pid).children;
  const allLive = async () => {
    const { repositories } = await client.call('status', {});
    return (
      repositories.length === 100 &&
      repositories.every(({ state, remotes }) => state === 'live' && remotes[0].lastSuccess)
    );
  };
  for (let tries = 0; !(await allLive()); await sleep(500))
    assert(tries++ < 240, 'not all repositories are live');

  // A round of polls comes too seldom to wait for, so one is caused, and spread over its interval.
  const beforePolls = cpu();
  for (const path of plain) await client.call('health', { path, remote: 'origin' });
  const polls = cpu() - beforePolls;
  await sleep(15_000);
  const beforeWindow = cpu();
  await sleep(WINDOW_SECONDS * 1000);
  const shares = [(cpu() - beforeWindow) / WINDOW_SECONDS, polls / POLL_SECONDS];
  const resident = mebibytes(pid, 'VmRSS');
  assert(await allLive(), 'not all repositories have stayed live');

  const percent = (share: number) => `${(100 * share).toFixed(2)}% of a core`;
  console.log(`${JSON.stringify(KINDS)}; load average ${loadavg()[0]}`);
  console.log(`Between polls: ${percent(shares[0])}`);
  console.log(`Polls: ${percent(shares[1])}, at ${Math.round((1000 * polls) / plain.length)} ms each`);
  console.log(
    `In all: ${percent(shares[0] + shares[1])}, and ${resident} MiB (at most ${mebibytes(pid, 'VmHWM')} MiB)`,
  );
  assert(shares[0] + shares[1] < 0.01 && resident < 150, 'the agent is over 1% of a core or 150 MiB');
} finally {
  await box.dispose();
}
