// Clones, fetches and pushes all at once, on a node that is killed if it takes a little more than its memory budget.
import assert from 'node:assert/strict';
import { rm } from 'node:fs/promises';
import { setTimeout as sleep } from 'node:timers/promises';
import { Random } from '../support/random.ts';
import type { Commit } from './deep-commits.ts';
import { LARGE_PUSH_BYTES, readBack } from './large-repository.ts';
import { argumentsOf, type Range } from './pack-check.ts';
import { percentile99, timed, type Row } from './report.ts';
import type { Servers } from './servers.ts';
import { fetchOverHttp, packIn, ZERO, type Answer } from './smart-http.ts';
import { SERVED } from './stage.ts';
import { watchMemory } from './watchdog.ts';

const BUDGET_MIB = 1024;
const CAP_MIB = 1152;
const SECONDS = 60;
const MAX_BEHIND = 20;

/** Each client repeats `step`, with a pause after it. */
interface Clients {
  count: number;
  pauseMs: number;
  step(client: number): Promise<unknown>;
}

/** Runs all clients until the time is up or one fails, and gives the milliseconds of each step by its kind. */
async function runClients(kinds: Record<string, Clients>) {
  const times = Object.fromEntries(Object.keys(kinds).map((kind) => [kind, [] as number[]]));
  const end = Date.now() + SECONDS * 1000;
  const errors: unknown[] = [];
  const clients = Object.entries(kinds).flatMap(([kind, { count, pauseMs, step }]) =>
    Array.from({ length: count }, async (_, client) => {
      while (Date.now() < end && errors.length === 0) {
        times[kind].push(1000 * (await timed(() => step(client).catch((error) => errors.push(error)))));
        await sleep(pauseMs);
      }
    }),
  );
  await Promise.all(clients);
  if (errors.length > 0) throw errors[0];
  return times;
}

export async function mixed(servers: Servers): Promise<Row[]> {
  const { box, commits, branch, line, check } = servers;
  const flags = ['--memory-mib', String(BUDGET_MIB)];
  console.log(
    `\nThe node runs with ${flags.join(' ')}. ` +
      `The cap of ${CAP_MIB} MiB is a watchdog, not a cgroup: every 20 ms it sums the resident memory of the node ` +
      'and its children, and kills them over the cap.',
  );
  // The default pause, which the tests' nodes otherwise lengthen.
  const node = await servers.startNode(2, [...flags, '--quiet-seconds', '30']);
  const random = new Random('mixed');
  /** The acknowledged commits of the default branch, oldest first. */
  const history = line.slice(0, MAX_BEHIND).reverse();
  const tips = new Map([[branch, line[0]]]);
  const onDefaultBranch: Commit[] = [];
  const fetched: [Range, Answer][] = [];

  async function push(ref: string, noiseBytes = 0) {
    const commit = await commits.commit(tips.get(ref) ?? line[0], noiseBytes);
    await node.receive([[ref, tips.get(ref) ?? ZERO, commit.id]], [commit]);
    tips.set(ref, commit.id);
    if (ref !== branch) return;
    onDefaultBranch.push(commit);
    history.push(commit.id);
  }

  /** Stock git hashes each object of a clone, and requires all that they link to. */
  async function clone(folder: string, ...options: string[]) {
    const earlier = new Set(history.slice(0, -1));
    await box.git('.', 'clone', '-q', '--bare', ...options, node.url, folder);
    const head = await box.git(folder, 'rev-parse', 'HEAD');
    assert(!earlier.has(head) && (head === line[0] || commits.made.has(head)), `a clone is at ${head}`);
    await rm(box.path(folder), { recursive: true });
  }

  async function fetch() {
    const behind = 1 + random.below(Math.min(MAX_BEHIND, history.length - 1));
    const range = { want: history.at(-1)!, have: history.at(-1 - behind) };
    fetched.push([range, await fetchOverHttp(node.url, argumentsOf(range))]);
  }

  const kinds: Record<string, Clients> = {
    Clones: { count: 2, pauseMs: 0, step: (at) => clone(`clone-${at}`) },
    '`--depth 1` clones': { count: 3, pauseMs: 0, step: (at) => clone(`shallow-${at}`, '--depth', '1') },
    Fetches: { count: 8, pauseMs: 50, step: fetch },
    'Small pushes': { count: 4, pauseMs: 250, step: (at) => push(at ? `refs/heads/small/${at}` : branch) },
    'Pushes of 400 kB': {
      count: 12,
      pauseMs: 3000,
      step: (at) => push(`refs/heads/large/${at}`, LARGE_PUSH_BYTES),
    },
  };
  let times: Record<string, number[]>;
  const peak = await watchMemory(node.process.pid!, async () => (times = await runClients(kinds)), CAP_MIB);

  await servers.receiveIn(SERVED)([[branch, line[0], tips.get(branch)!]], onDefaultBranch);
  for (const [range, answer] of fetched) await check.add(range, packIn(answer));
  const updates = [...tips].map(([ref, tip]) => [ref, ZERO, tip]);
  await readBack(servers, node.url, updates, line[0]);
  return [
    ["The node's peak memory", 'MiB', [peak.alone]],
    ['The same with its child processes', 'MiB', [peak.withChildren]],
    ["The watchdog's longest time between two samples", 'ms', [peak.longestGapMs]],
    ['The time until the last client ends', 's', [peak.seconds]],
    ...Object.entries(times!).flatMap(([kind, each]): Row[] => [
      [`${kind}, from ${kinds[kind].count} clients`, 'a second', [each.length / peak.seconds]],
      [`${kind}: the 99th percentile`, 'ms', [percentile99(each)]],
    ]),
  ];
}
