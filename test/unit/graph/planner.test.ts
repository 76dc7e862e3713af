import { describe, expect, test } from 'vitest';
import { planDifference, runPlan, STRATEGIES } from '../../../shared/graph/planner.ts';
import { sparse } from '../../../shared/graph/sparse.ts';
import { TimeSlice } from '../../../shared/async/time-slice.ts';
import { sandbox } from '../../support/sandbox.ts';
import { MemoryGraph } from './memory-graph.ts';

function directories(width: number, depth: number): string[] {
  if (depth === 0) return [''];
  return directories(width, depth - 1).flatMap((parent) =>
    Array.from({ length: width }, (_, i) => `${parent}d${i}/`),
  );
}

/** A full tree with a distinct file in each leaf, then `changes` commits of one file each. */
async function repository({ width, depth, changes, lopsided = false }) {
  const box = sandbox();
  const paths = directories(width, depth).map((directory) => `${lopsided ? 'a/' : ''}${directory}file`);
  if (lopsided) paths.push(...[...'bcdefgh'].map((directory) => `${directory}/file`));
  const commit = (n: number, changed: string[]) =>
    `commit refs/heads/main\ncommitter Test <test@example.com> ${n + 1} +0000\ndata 0\n` +
    changed.map((path) => `M 100644 inline ${path}\ndata <<END\n${path} ${n}\nEND\n`).join('');
  const later = Array.from({ length: changes }, (_, n) => commit(n + 1, [paths[(n * 37) % paths.length]]));
  await box.git('.', 'init', '-q', '--bare', 'repo.git');
  await box.gitBytes('repo.git', ['fast-import', '--quiet'], { input: commit(0, paths) + later.join('') });
  const graph = await MemoryGraph.load(box, 'repo.git');
  const commits = [...(await graph.revList('--reverse', 'main'))];

  async function fetch(have: number | undefined, strategies = STRATEGIES) {
    const request = {
      wants: commits.slice(-1),
      haves: have === undefined ? [] : [commits[have]],
      strategies,
    };
    const plan = await planDifference(graph, request, new TimeSlice());
    return { plan, ...(await runPlan(plan)) };
  }

  /** The planner's choice, once it is known to read at most a few trees more than the best one. */
  async function choice(have: number | undefined) {
    const { plan, treesVisited } = await fetch(have);
    for (const other of STRATEGIES.filter(({ name }) => graph.bitmaps || name !== 'bitmap')) {
      expect(treesVisited).toBeLessThanOrEqual((await fetch(have, [other])).treesVisited * 1.25 + 16);
    }
    return `${plan.strategy.name}: ${plan.reason}`;
  }
  const useBitmaps = (...at: number[]) => graph.useBitmaps(at.map((n) => graph.id(commits[n])));
  return { box, graph, fetch, choice, useBitmaps };
}

describe('the sparse walk', () => {
  test.each([
    [2, 3],
    [16, 3],
    [2, 10],
  ])('reads by path depth in a tree %i wide and %i deep', async (width, depth) => {
    const { fetch } = await repository({ width, depth, changes: 1 });
    const { plan, objects, treesVisited } = await fetch(0, [sparse]);
    expect(objects.count()).toBe(depth + 3);
    expect(treesVisited - plan.treesVisited).toBe(2 * (depth + 1));
    expect(plan.treesVisited).toBeLessThanOrEqual(Math.max(16, 3 * depth + 1));
  });

  test('finds the previous version of each new object', async () => {
    const { box, graph, fetch } = await repository({ width: 3, depth: 2, changes: 1 });
    const { predecessors } = await fetch(0, [sparse]);
    const found = [...predecessors].map((pair) => pair.map(graph.id));
    expect(found).toHaveLength(4);
    for (const path of ['', 'd0', 'd0/d0', 'd0/d0/file']) {
      const versions = await box.git('repo.git', 'rev-parse', `main:${path}`, `main~:${path}`);
      expect(found).toContainEqual(versions.split('\n'));
    }
  });
});

describe('the planner', () => {
  test('reads a small tree whole', async () => {
    const { choice } = await repository({ width: 2, depth: 2, changes: 5 });
    expect(await choice(4)).toBe(
      'frontier: 1 new commit in a tree of 7 directories, which is cheap to read whole',
    );
    expect(await choice(5)).toMatch(/no commit is new$/);
  });

  test('does not take a lopsided tree for a small one', async () => {
    const { choice } = await repository({ width: 8, depth: 3, changes: 20, lopsided: true });
    for (const have of [19, 0]) expect(await choice(have)).toMatch(/^sparse/);
  });

  test('follows the size of the range and the age of the bitmaps in a large tree', async () => {
    const { choice, useBitmaps } = await repository({ width: 8, depth: 3, changes: 300 });
    expect(await choice(299)).toMatch(/^sparse: 1 new commit in a tree of about 585 directories/);
    expect(await choice(undefined)).toBe('frontier: 301 new commits and no common history to compare with');

    await useBitmaps(0, 100, 298);
    expect(await choice(undefined)).toMatch(/^bitmap/);
    expect(await choice(100)).toMatch(/^bitmap: 200 new commits/);

    await useBitmaps(0);
    expect(await choice(297)).toMatch(/^sparse: .*no bitmap is near enough to help$/);
  });
});
