import { existsSync, readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { cutAt } from '../../../shared/graph/object-graph.ts';
import { planDifference, runPlan, STRATEGIES } from '../../../shared/graph/planner.ts';
import { commitRange } from '../../../shared/graph/commit-range.ts';
import { boundaryAtDepth, boundaryByRange } from '../../../shared/graph/shallow.ts';
import { TimeSlice } from '../../../shared/async/time-slice.ts';
import { readObjects } from '../../support/git-objects.ts';
import { randomHistory } from '../../support/history.ts';
import { Random } from '../../support/random.ts';
import { sandbox } from '../../support/sandbox.ts';
import { MemoryGraph, without } from './memory-graph.ts';

const SEEDS = [11, 12, 13];

async function history(seed: number, skewed: boolean) {
  const box = sandbox();
  const { commits } = await randomHistory(box, 'repo.git', { seed, skewed });
  const graph = await MemoryGraph.load(box, 'repo.git');
  let fetches = 0;

  /** What stock git's server gives an empty repository, or undefined if it refuses. */
  async function gitFetch(tips: string[], limit: string) {
    const repo = `fetch-${fetches++}.git`;
    await box.git('.', 'init', '-q', '--bare', '--template=', repo);
    const refspecs = tips.map((id, i) => `${id}:refs/heads/${i}`);
    const { status } = await box.quickGit(repo, [
      'fetch',
      '--no-tags',
      limit,
      box.path('repo.git'),
      ...refspecs,
    ]);
    if (status !== 0) return undefined;
    const file = box.path(repo, 'shallow');
    return {
      shallow: existsSync(file) ? readFileSync(file, 'utf8').trim().split('\n').sort() : [],
      objects: new Set((await readObjects(box, repo)).map(({ id }) => graph.position(id))),
    };
  }
  return { box, commits, graph, gitFetch, random: new Random(seed) };
}

test.each(SEEDS)("the boundary and the objects at a depth are git's (history %i)", async (seed) => {
  const { commits, graph, gitFetch, random } = await history(seed, true);
  await graph.useBitmaps(commits.slice(-5));
  for (const depth of [1, 2, 3, 5, 8, 1000]) {
    const tips = random.sample(commits.slice(30), 1 + random.below(3));
    const wants = tips.map(graph.position);
    const expected = (await gitFetch(tips, `--depth=${depth}`))!;
    const { shallow } = await boundaryAtDepth(graph, wants, depth, new TimeSlice());
    expect(graph.ids(shallow)).toEqual(expected.shallow);
    const plan = await planDifference(
      graph,
      { wants, haves: [], boundary: new Set(shallow) },
      new TimeSlice(),
    );
    expect(graph.ids((await runPlan(plan)).objects)).toEqual(graph.ids(expected.objects));
  }
});

test.each(SEEDS)("the boundary at a date or an excluded ref is git's (history %i)", async (seed) => {
  const { box, commits, graph, gitFetch, random } = await history(seed, false);
  for (let i = 0; i < 8; i++) {
    const tips = random.sample(commits.slice(40), 1);
    const mark = graph.position(random.pick(commits));
    const { time } = graph.commit(mark);
    await box.git('repo.git', 'update-ref', 'refs/heads/excluded', graph.id(mark));
    const [flag, limits] =
      i % 2
        ? [
            `--shallow-since=@${time} +0000`,
            { excluded: [], isTooOld: (commit) => graph.commit(commit).time < time },
          ]
        : ['--shallow-exclude=excluded', { excluded: [mark], isTooOld: () => false }];
    const expected = await gitFetch(tips, flag);
    const boundary = boundaryByRange(graph, tips.map(graph.position), limits, new TimeSlice());
    if (expected) expect(graph.ids((await boundary).shallow), flag).toEqual(expected.shallow);
    else await expect(boundary).rejects.toMatchObject({ code: 'INVALID' });
  }
});

test.each(SEEDS)('a shallow client is sent all that it lacks (history %i)', async (seed) => {
  const { commits, graph, gitFetch, random } = await history(seed, true);
  for (let i = 0; i < 5; i++) {
    const [have, want] = random.sample(commits.slice(20), 2);
    const client = (await gitFetch([have], `--depth=${1 + random.below(4)}`))!;
    const boundary = new Set(client.shallow.map(graph.position));
    const request = { wants: [graph.position(want)], haves: [graph.position(have)], boundary };
    const { commits: visible } = await commitRange(
      cutAt(graph, boundary),
      request.wants,
      [],
      new TimeSlice(),
    );
    const needed = await graph.revList('--objects', '--no-walk', ...visible.map(graph.id));
    for (const strategy of STRATEGIES.filter(({ name }) => name !== 'bitmap')) {
      const { objects, common } = await runPlan(
        await planDifference(graph, { ...request, strategies: [strategy] }, new TimeSlice()),
      );
      expect(without(without(needed, client.objects), objects)).toEqual([]);
      expect(without(common, client.objects)).toEqual([]);
    }
  }
});
