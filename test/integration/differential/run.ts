import { appendFileSync } from 'node:fs';
import { gitServer } from '../../support/git-server.ts';
import { Random } from '../../support/random.ts';
import type { Sandbox } from '../../support/sandbox.ts';
import { nodeWithSsh } from '../../support/ssh-client.ts';
import { inSandbox, startSshd } from '../../support/sshd.ts';
import { watchedNode } from '../../support/watched-node.ts';
import { DeliberateDifference, Episode } from './episode.ts';
import { OPERATIONS } from './operations.ts';

const DRAWS = Object.entries(OPERATIONS).flatMap(([kind, [weight]]) => Array<string>(weight).fill(kind));

/** Git's server offers what a node does, and neither side does work that is not compared. */
const CONFIG = `
[uploadpack]\nallowFilter\nallowAnySHA1InWant
[receive]\nadvertisePushOptions\nautoGc = false
[maintenance]\nauto = false
[core]\nfsync = none\nlogAllRefUpdates = false
[fetch]\nrecurseSubmodules = false
[pack]\nthreads = 1
`;

export interface Plan {
  seed: string;
  operations: number;
  /** The operations of one episode. */
  length?: number;
  /** The first episode. Each depends only on the seed and its number. */
  from?: number;
  /** Ends the run after the present episode. */
  signal?: AbortSignal;
  /** With `ssh`, git reaches both servers through OpenSSH, and the other one is an sshd. */
  transport?: 'http' | 'ssh';
  onEpisode?: (report: Report) => void;
}

export interface Report {
  operations: number;
  episodes: number;
  /** Operations by kind, and by circumstance. */
  counts: Record<string, number>;
  deliberate: Record<string, number>;
  differences: string[];
}

async function startServers(box: Sandbox, transport: Plan['transport']) {
  const node = await (transport === 'ssh' ? nodeWithSsh : watchedNode)(box);
  const git =
    transport === 'ssh' ? (await startSshd(box, inSandbox(box))).url('served') : await gitServer(box);
  return { node, servers: { node: node.sshUrl ?? node.url, agents: node.url, git } };
}

/** Does the same random things to a node and to Git's own server. A difference ends only its episode. */
export async function runDifferential(
  box: Sandbox,
  { seed, operations, length = 60, from = 0, transport, signal, onEpisode }: Plan,
) {
  appendFileSync(box.path('.gitconfig'), CONFIG);
  const { node, servers } = await startServers(box, transport);
  const report: Report = { operations: 0, episodes: 0, counts: {}, deliberate: {}, differences: [] };
  const count = (counts, key: string) => (counts[key] = (counts[key] ?? 0) + 1);

  async function step(episode: Episode) {
    const { random, clones } = episode;
    const [kind, clone] = [random.pick(DRAWS), random.pick(clones)];
    const shallow = clone.shallows.length > 0;
    episode.version = random.pick([0, 2]);
    if ((await OPERATIONS[kind][1](episode, clone)) === false) return;
    report.operations++;
    for (const key of [kind, `in ${episode.hash}`, `in protocol ${episode.version}`])
      count(report.counts, key);
    if (episode.failed) count(report.counts, 'refused by both');
    else if (shallow && episode.log.at(-1)!.includes(' push '))
      count(report.counts, 'pushed from a shallow clone');
  }

  for (let number = from; report.operations < operations && report.differences.length < 20; number++) {
    const hash = number % 3 === 1 ? 'sha256' : 'sha1';
    const episode = new Episode(box, servers, `e${number}`, new Random(`${seed}/${number}`), hash);
    const end = Math.min(operations, report.operations + length);
    try {
      await episode.start();
      while (report.operations < end) await step(episode);
      if (node.logged.length > 0) throw new Error(`the node logged ${JSON.stringify(node.logged.splice(0))}`);
    } catch (error) {
      if (error instanceof DeliberateDifference) count(report.deliberate, error.message);
      else
        report.differences.push(
          [`seed ${seed}, episode ${number}`, ...episode.log, error.message].join('\n'),
        );
    }
    episode.end();
    node.calls.length = node.audited.length = 0;
    report.episodes++;
    onEpisode?.(report);
    if (signal?.aborted) break;
  }
  return report;
}
