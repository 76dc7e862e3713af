import { appendFileSync } from 'node:fs';
import { TestAgent } from '../../support/agent.ts';
import { gitServer } from '../../support/git-server.ts';
import { gitIsAtLeast } from '../../support/git-version.ts';
import { startNodeProcess } from '../../support/node-process.ts';
import { Random } from '../../support/random.ts';
import type { Sandbox } from '../../support/sandbox.ts';
import type { Plan, Report } from '../differential/run.ts';
import { CLONE_FLAGS, Episode } from './episode.ts';
import { TEAMMATE, USER } from './operations.ts';

/** Git waits only 100 ms for the one lock of a reftable stack, which a busy test machine would exceed now and then. */
const CONFIG = `
[uploadpack]\nallowFilter\nallowAnySHA1InWant
[receive]\nautoGc = false
[core]\nfsync = none
[gc]\nautoDetach = false
[pack]\nthreads = 1
[reftable]\nlockTimeout = 5000
`;

const draws = (operations: typeof USER) =>
  Object.entries(operations).flatMap(([kind, [weight]]) => Array<string>(weight).fill(kind));

/**
 * Gives the same random commands to two clones of one remote, of which one is prefetched. Only the user's commands
 * count as operations. A difference ends only its episode.
 */
export async function runInvisible(
  box: Sandbox,
  { seed, operations, length = 40, from = 0, signal, onEpisode }: Plan,
) {
  appendFileSync(box.path('.gitconfig'), CONFIG);
  const hosts = {
    'a node': { url: (await startNodeProcess(box)).url, create: async () => {} },
    'a plain host': {
      url: await gitServer(box),
      create: (name) => box.git('.', 'init', '-q', '--bare', `served/${name}`),
    },
  };
  const client = await new TestAgent(box).client();
  const kinds = Object.keys(CLONE_FLAGS).filter((kind) => kind !== 'reftable' || gitIsAtLeast('2.45'));
  const report: Report = { operations: 0, episodes: 0, counts: {}, deliberate: {}, differences: [] };
  const count = (key: string) => (report.counts[key] = (report.counts[key] ?? 0) + 1);

  async function step(episode: Episode, circumstances: string[]) {
    const { random } = episode;
    if (random.chance(0.5)) {
      const kind = random.pick(draws(TEAMMATE));
      episode.log.push(`# the teammate ${kind}`);
      await TEAMMATE[kind][1](episode);
      await episode.settle();
      await episode.compare();
    }
    const kind = random.pick(draws(USER));
    for (const key of [kind, ...circumstances]) count(key);
    if (episode.agentIsAhead) count('with the agent ahead');
    await USER[kind][1](episode);
    await episode.compare();
    report.operations++;
  }

  for (let number = from; report.operations < operations && report.differences.length < 20; number++) {
    // Each kind of clone meets both hosts in two rounds.
    const kind = kinds[number % kinds.length];
    const host = Object.keys(hosts)[((number % kinds.length) + Math.floor(number / kinds.length)) % 2];
    const episode = new Episode(box, client, hosts[host], `e${number}`, new Random(`${seed}/${number}`));
    const end = Math.min(operations, report.operations + length);
    try {
      await episode.start(kind);
      while (report.operations < end) await step(episode, [`in a ${kind} clone`, `from ${host}`]);
    } catch (error) {
      report.differences.push(
        [`seed ${seed}, episode ${number}, from ${host}`, ...episode.log, error.message].join('\n'),
      );
    }
    await episode.end();
    report.episodes++;
    onEpisode?.(report);
    if (signal?.aborted) break;
  }
  return report;
}
