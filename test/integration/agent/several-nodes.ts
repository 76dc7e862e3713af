import { existsSync, readFileSync } from 'node:fs';
import { expect } from 'vitest';
import { warmNodes } from '../../../shared/identity/rendezvous.ts';
import { TestAgent } from '../../support/agent.ts';
import { NodeProcess } from '../../support/node-process.ts';
import { noise, storePlainly } from '../../support/noise.ts';
import { sandbox } from '../../support/sandbox.ts';
import { Valve } from '../../support/valve.ts';

export const MIB = 2 ** 20;

/**
 * Real nodes on one data folder. Each advertises a valve of its own, if any address, and the remote's URL
 * leads to the first. The source pushes past the valves.
 */
export async function severalNodes(count: number, { advertise = true } = {}) {
  const box = sandbox();
  const members = [];
  for (let at = 0; at < count; at++) {
    const valve = await new Valve().start(box, 'http://127.0.0.1/team/project.git');
    const { origin } = new URL(valve.url);
    const audit = box.path(`audit-${at}`);
    const flags = ['--audit-log', audit, ...(advertise ? ['--advertise', origin] : [])];
    const node = await new NodeProcess(box, undefined, flags).start();
    valve.port = Number(new URL(node.url).port);
    const served = (operation: string) =>
      (existsSync(audit) ? readFileSync(audit, 'utf8') : '').split(`"operation":"${operation}"`).length - 1;
    const member = { node, valve, origin, served, alive: true };
    members.push(member);
  }
  const agent = new TestAgent(box);
  const { url } = members[0].valve;
  await box.git('.', 'init', '-q', 'source');
  storePlainly(box, 'source');
  let changes = 0;

  /** Commits about `mebibytes` of new data, and pushes to a node that is alive. */
  async function push(mebibytes = 0) {
    const id = await box.commit('source', { file: noise(`${++changes}`, 100 + mebibytes * MIB) });
    await box.git('source', 'push', '-q', members.findLast(({ alive }) => alive).node.repo(), 'main');
    return id;
  }

  const health = async () => (await agent.call('health', { url })).repositories[0];

  /** Waits until the agent has measured all nodes, and has moved to one that it prefers. */
  async function inUse() {
    let address;
    await expect
      .poll(async () => (address = (await health()).nodes.find((node) => node.inUse)?.address))
      .toBeTruthy();
    return members.find(({ origin }) => origin === address);
  }

  async function warm() {
    const nodes = (await health()).nodes.map((node) => ({ ...node, region: node.region ?? '' }));
    return warmNodes(nodes, 'team/project').map(({ address }) =>
      members.find(({ origin }) => origin === address),
    );
  }

  async function registered() {
    await agent.dht('.', 'clone', url, 'work');
    await expect.poll(async () => (await agent.remote('work')).state).toBe('live');
  }

  async function strike(member, signal: 'SIGKILL' | 'SIGSTOP') {
    member.alive = false;
    if (signal === 'SIGSTOP') return void process.kill(member.node.pid, signal);
    await member.node.stop(signal);
    member.valve.drop();
  }

  /** Runs `start`, holds the first node to send `mebibytes` there, and gives that node with the work. */
  async function held(mebibytes: number, start: () => Promise<unknown>) {
    const limits = members.map(({ valve }) => (valve.allow(mebibytes * MIB), valve.passed + mebibytes * MIB));
    const work = start();
    work.catch(() => {});
    const stuck = () => members.find(({ valve }, at) => valve.passed >= limits[at]);
    await expect.poll(stuck, { interval: 2 }).toBeDefined();
    const member = stuck();
    for (const other of members) if (other !== member) other.valve.allow(Infinity);
    return { member, work };
  }

  return {
    box,
    members,
    agent,
    url,
    push,
    health,
    inUse,
    warm,
    registered,
    strike,
    held,
    first: await push(),
  };
}
