// How many whole fetches a server answers in a second, and how long the first one takes.
import assert from 'node:assert/strict';
import { timeFetches, type Sample } from './operations.ts';
import type { Range } from './pack-check.ts';
import { mebibytes } from './processes.ts';
import { besideBest, inTurns, type Row } from './report.ts';
import type { Server, Servers } from './servers.ts';
import { ZERO } from './smart-http.ts';

const RUN_SECONDS = 1;
/** A run ends early only at a rate that is higher than this, divided by `RUN_SECONDS`. */
const MAX_REPEATS = 20_000;
const MAX_DISTINCT = 4000;
const COMMITS_BEHIND = 10;
const FETCHES_OF_A_TIP = 20;
const DISJOINT_FETCHES = 50;

interface Workload {
  name: string;
  clients: number;
  /** A run ends with a whole batch, so that each server gets the same mix. Without one, it asks for all its ranges. */
  batch?: number;
  /** Run 0 warms the nodes up. */
  ranges(run: number): Range[];
  afterStart(run: number): Range;
  ofNewTip?(tip: string, parent: string): Range;
  /** Runs after the rows of all earlier workloads. */
  prepare?(all: Server[]): Promise<void>;
}

function repeated(name: string, clients: number, range: Range): Workload {
  return {
    name,
    clients,
    batch: 1,
    ranges: () => Array(MAX_REPEATS).fill(range),
    afterStart: () => range,
    ofNewTip: (tip) => ({ ...range, want: tip }),
  };
}

/** The history is cut into pieces, and each is fetched once. Every run has pieces of every age. */
function disjoint({ line, runs }: Servers): Workload {
  const older = line.slice(Math.min(FETCHES_OF_A_TIP, line.length >> 2));
  const available = Math.floor((older.length - 1) / (runs + 1));
  assert(available >= 2, `the default branch has too few commits in a row for ${runs} runs`);
  const pieces = Math.min(DISJOINT_FETCHES + 1, available);
  const span = Math.min(COMMITS_BEHIND, Math.floor(available / pieces));
  const piece = (run: number, at: number) => {
    const start = (at * (runs + 1) + run) * span;
    return { want: older[start], have: older[start + span] };
  };
  return {
    name: 'Fetches with nothing in common',
    clients: 8,
    ranges: (run) => Array.from({ length: pieces - 1 }, (_, at) => piece(run, at + 1)),
    afterStart: (run) => piece(run, 0),
  };
}

/**
 * One tip has too few recent ancestors for a run of distinct fetches. So there are many new tips, each a child of the
 * default branch's, under refs that the listing leaves out. One after another, each is fetched from 1 to 20 behind.
 */
function ofNewest({ line, runs, commits }: Servers): Workload {
  const haves = line.slice(0, FETCHES_OF_A_TIP);
  const tipsInRun = MAX_DISTINCT / FETCHES_OF_A_TIP;
  const tips = [];
  return {
    name: 'Different fetches of the newest commit',
    clients: 8,
    batch: haves.length,
    async prepare(all) {
      while (tips.length < (runs + 1) * tipsInRun) tips.push(await commits.commit(line[0]));
      const updates = tips.map(({ id }, at) => [`refs/proposed/${at}`, ZERO, id]);
      for (const server of all) await server.receive(updates, tips);
    },
    ranges: (run) =>
      tips
        .slice(run * tipsInRun, (run + 1) * tipsInRun)
        .flatMap(({ id }) => haves.map((have) => ({ want: id, have }))),
    afterStart: (run) => ({ want: line[0], have: line[1 + run] }),
    ofNewTip: (tip, parent) => ({ want: tip, have: parent }),
  };
}

export async function serving(servers: Servers): Promise<Row[]> {
  const { runs, line, commits, branch } = servers;
  const behind = line[Math.min(COMMITS_BEHIND, line.length - 1)];
  // The workload that pushes is last, so that the others find every object in the repacked pack.
  const workloads = [
    repeated('One fetch asked many times', 16, { want: line[0], have: behind }),
    disjoint(servers),
    repeated('`--depth 1` clones', 4, { want: line[0] }),
    ofNewest(servers),
  ];
  const peers = await servers.startPeers();
  const [node, oneCore] = [await servers.startNode(2), await servers.startNode(1)];
  const all = [...Object.values(peers), node, oneCore];

  async function sample(
    nodes: Record<string, Server>,
    measure: (server: Server, run: number) => Promise<Sample>,
  ) {
    const variants = Object.entries({ ...peers, ...nodes }).map(([name, server]) => [
      name,
      (run: number) => measure(server, run),
    ]);
    const of = await inTurns<string, Sample>(runs, Object.fromEntries(variants));
    await servers.check.finish();
    const row = (work: string, unit: string, field: keyof Sample, ours = 'node') => {
      const theirs = Object.keys(peers).map((name) => [name, of(name, field)]);
      return besideBest(work, unit, of(ours, field), Object.fromEntries(theirs));
    };
    return { of, row };
  }

  // The peers start git for each request and keep nothing of a repository, so only the node is started again.
  const coldRows = new Map<Workload, Row[]>();
  for (const workload of workloads) {
    const { row } = await sample({ node }, async (server, run) => {
      if (server === node) await node.restart();
      return timeFetches(servers, server, [workload.afterStart(run)]);
    });
    coldRows.set(workload, [row(`${workload.name}: the first after the server starts`, 'ms', 'ms')]);
  }

  const warmRows = new Map<Workload, Row[]>();
  for (const workload of workloads) {
    const { name, clients, batch, ranges } = workload;
    await workload.prepare?.(all);
    const measure = (server: Server, run: number) =>
      timeFetches(servers, server, ranges(run), { clients, batch, seconds: batch && RUN_SECONDS });
    for (const server of [node, oneCore]) await measure(server, 0);
    const { of, row } = await sample({ node, oneCore }, (server, run) => measure(server, run + 1));
    warmRows.set(workload, [
      row(name, 'a second', 'rate'),
      row(`${name}: with the node on one core`, 'a second', 'rate', 'oneCore'),
      row(`${name}: server CPU for each`, 'ms', 'serverMs'),
      row(`${name}: the mean pack`, 'bytes', 'bytes'),
      [`${name}: the client's CPU`, '% of a core', of('node', 'clientPercent')],
      [`${name}: the length of a run`, 'ms', of('node', 'ms')],
    ]);
  }

  let tip = line[0];
  for (const workload of workloads.filter(({ ofNewTip }) => ofNewTip)) {
    const pushed = [];
    const { row } = await sample({ node }, async (server, run) => {
      const commit = (pushed[run] ??= await commits.commit(tip));
      tip = commit.id;
      await server.receive([[branch, commit.parent, tip]], [commit]);
      return timeFetches(servers, server, [workload.ofNewTip!(tip, commit.parent)]);
    });
    coldRows.get(workload)!.push(row(`${workload.name}: the first for a new tip`, 'ms', 'ms'));
  }

  return [
    ...workloads.flatMap((workload) => [...warmRows.get(workload)!, ...coldRows.get(workload)!]),
    ["The node's peak memory in the warm rows", 'MiB', [mebibytes(node.process.pid!, 'VmHWM')]],
  ];
}
