// Many peers that each know one seed, of which a fifth then fail. A test and the benchmark share this.
import { setTimeout as sleep } from 'node:timers/promises';
import pLimit from 'p-limit';
import { nodeTopic, repositoryTopic } from '../../server/peers/topics.ts';
import { TestAuthority } from '../support/federation-certificates.ts';
import { Random } from '../support/random.ts';
import type { Sandbox } from '../support/sandbox.ts';
import { RegionNetwork } from './network.ts';
import { preparePeerProcesses } from './peer-processes.ts';

const REGIONS = ['eu', 'us', 'ap'];
const JOINING_AT_ONCE = 6;
const SETTLE_MS = 600_000;

interface SwarmOptions {
  size: number;
  /** One peer in so many holds a repository. */
  holderEvery: number;
  /** How many nodes, and how many repositories, each survivor looks for. */
  lookupsEach: number;
  parallel: number;
  seed: number;
}

export async function runSwarm(
  box: Sandbox,
  { size, holderEvery, lookupsEach, parallel, seed }: SwarmOptions,
) {
  const random = new Random(seed);
  const ca = new TestAuthority('eu');
  const network = await RegionNetwork.start(box, REGIONS);
  const startProcess = await preparePeerProcesses(box);
  const [lasting, doomed] = [0, 1].map(() => REGIONS.map((region) => startProcess(network.host(region))));

  const started = performance.now();
  const peers = [];
  const join = async (index: number) => {
    // Each one's seed is any peer that has joined. The first, from which all descend, is among those that fail.
    const flags = index === 0 ? {} : { seed: [peers[random.below(peers.length)].address] };
    const peer = await (index % 5 === 0 ? doomed : lasting)[index % REGIONS.length].startPeer(ca, flags);
    const repository = index % holderEvery === 0 ? `project-${index}` : undefined;
    if (repository) await peer.process.call('announce', peer.locator, repository);
    if (index > 0) await peer.process.call('untilJoined', peer.locator);
    peers.push({ ...peer, repository });
  };
  await join(0);
  await pLimit(JOINING_AT_ONCE).map(
    Array.from({ length: size - 1 }, (_, index) => index + 1),
    join,
  );
  for (;;) {
    const settled = await Promise.all([...lasting, ...doomed].map((each) => each.call('isSettled')));
    if (settled.every(Boolean)) break;
    if (performance.now() - started > SETTLE_MS)
      throw new Error('the peers have not announced their records');
    await sleep(250);
  }
  const joinMs = performance.now() - started;

  // A killed process has its connections reset. A stopped one falls silent, like a machine that has lost its power.
  doomed.forEach(({ child }, index) => child.kill(index === 0 ? 'SIGSTOP' : 'SIGKILL'));
  const survivors = peers.filter((peer) => lasting.includes(peer.process));
  const connected = await Promise.all(
    survivors.map(({ process, locator }) => process.call('peers', locator)),
  );

  const limit = pLimit(parallel);
  /** Each survivor looks for others of other regions, which are picked anew for each kind of lookup. */
  const forPairs = <T>(targets, look: (from, to) => Promise<T>) =>
    Promise.all(
      survivors.flatMap((from) => {
        const others = targets.filter(({ region }) => region !== from.region);
        const picked = Array.from({ length: lookupsEach }, () =>
          others.splice(random.below(others.length), 1),
        );
        return picked.flat().map((to) => limit(() => look(from, to)));
      }),
    );
  const holders = survivors.filter(({ repository }) => repository);
  const askDht = (targets, topicOf) =>
    forPairs(targets, (from, to) => from.process.call('askDht', from.locator, topicOf(to), to.locator));
  const lookups = {
    'DHT alone: locator to address': await askDht(survivors, (to) => nodeTopic(to.locator)),
    'DHT alone: repository to holder': await askDht(holders, (to) => repositoryTopic(to.repository)),
    'Find a holder, and connect': await forPairs(holders, async (from, to) => {
      const { holder, ms } = await from.process.call('findHolder', from.locator, to.repository);
      return { found: holder?.locator === to.locator, ms };
    }),
    'Find a node, and exchange a message': await forPairs(survivors, async (from, to) => {
      const { answer, ms } = await from.process.call('send', from.locator, to.locator, 0);
      return { found: answer === 'received', ms };
    }),
  };
  return { survivors: survivors.length, joinMs, connections: connected.map(({ length }) => length), lookups };
}
