import { expect, test } from 'vitest';
import { bitmap } from '../../../shared/graph/bitmap.ts';
import { commitRange, reachesAll } from '../../../shared/graph/commit-range.ts';
import { planDifference, runPlan, STRATEGIES } from '../../../shared/graph/planner.ts';
import { TimeSlice } from '../../../shared/async/time-slice.ts';
import { randomHistory } from '../../support/history.ts';
import { Random } from '../../support/random.ts';
import { sandbox } from '../../support/sandbox.ts';
import { MemoryGraph, without } from './memory-graph.ts';

const SEEDS = [1, 2, 3, 4, 5, 6];
const QUESTIONS = 25;

async function history(seed: number) {
  const box = sandbox();
  const { commits } = await randomHistory(box, 'repo.git', { seed, hash: seed % 3 ? 'sha1' : 'sha256' });
  return { commits, graph: await MemoryGraph.load(box, 'repo.git'), random: new Random(seed) };
}

test.each(SEEDS)('bitmaps are exact and no strategy omits an object (history %i)', async (seed) => {
  const { commits, graph, random } = await history(seed);
  await graph.useBitmaps(random.sample(commits, [0, 3, 15][seed % 3]));
  for (let i = 0; i < QUESTIONS; i++) {
    const wants = random.sample(commits, 1 + random.below(3));
    const haves = random.sample(commits, random.below(4));
    const wanted = await graph.revList('--objects', ...wants);
    const had = await graph.revList('--objects', ...haves);
    const missing = without(wanted, had);

    for (const strategies of [...STRATEGIES.map((strategy) => [strategy]), STRATEGIES]) {
      graph.treesRead = 0;
      const request = { wants: wants.map(graph.position), haves: haves.map(graph.position), strategies };
      const plan = await planDifference(graph, request, new TimeSlice());
      const { objects, common, predecessors, treesVisited } = await runPlan(plan);
      const faults = {
        omitted: without(missing, objects),
        unwanted: without(objects, wanted),
        notCommon: without([...common, ...predecessors.values()], had),
        inexact: plan.strategy === bitmap ? without(objects, new Set(missing)) : [],
      };
      const none = { omitted: [], unwanted: [], notCommon: [], inexact: [] };
      expect(faults, `${plan.strategy.name}, question ${i}`).toEqual(none);
      expect(treesVisited).toBe(graph.treesRead);
    }
  }
});

test.each(SEEDS)('commit ranges and reachability are exact under wrong clocks (history %i)', async (seed) => {
  const { commits, graph, random } = await history(seed);
  const answers = new Set();
  for (let i = 0; i < QUESTIONS; i++) {
    const wants = random.sample(commits, 1 + random.below(3));
    const haves = random.sample(commits, random.below(4));
    const [wanted, had] = [await graph.revList(...wants), await graph.revList(...haves)];
    const tips = wants.map(graph.position);

    const range = await commitRange(graph, tips, haves.map(graph.position), new TimeSlice());
    expect(graph.ids(range.commits)).toEqual(graph.ids(without(wanted, had)));
    const parents = new Set(range.commits.flatMap((commit) => graph.parents(commit)));
    expect(graph.ids(range.frontier)).toEqual(graph.ids([...parents].filter((parent) => had.has(parent))));
    const followsAParent = (commit: number, at: number) =>
      graph.parents(commit).some((parent) => range.commits.slice(0, at).includes(parent));
    expect(range.commits.filter(followsAParent)).toEqual([]);

    for (const sought of [
      [...wanted],
      ...commits.map((id) => [graph.position(id), random.pick([...wanted])]),
    ]) {
      const reached = await reachesAll(graph, tips, sought, new TimeSlice());
      expect(reached).toBe(wanted.has(sought[0]));
      answers.add(reached);
    }
  }
  expect(answers.size).toBe(2);
});

test('a long walk stops when it is cancelled', async () => {
  const line = {
    parents: (commit: number) => (commit > 0 ? [commit - 1] : []),
    generation: (n: number) => n + 1,
  };
  const cancelled = () => new TimeSlice(AbortSignal.abort(new Error('the client left')));
  await expect(commitRange(line, [5_000_000], [], cancelled())).rejects.toThrow('the client left');
  await expect(reachesAll(line, [5_000_000], [0], cancelled())).rejects.toThrow('the client left');
});
