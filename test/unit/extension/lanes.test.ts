import { expect, test } from 'vitest';
import { layOut } from '../../../extension/explain/lanes.ts';
import { Random } from '../../support/random.ts';

test.each([1, 2, 3, 4, 5])('in random graph %i every line leads from a commit to its parent', (seed) => {
  const random = new Random(seed);
  const commits = Array.from({ length: 40 }, (_, at) => {
    const parents = Array.from({ length: random.below(4) }, () => String(at + 1 + random.below(8)));
    return { id: String(at), parents: [...new Set(parents)], subject: '', roles: [] };
  });
  const rows = layOut(commits);
  for (const [at, { commit, lane, leaving, passing, cut }] of rows.entries()) {
    const end = (line: number) => rows.slice(at + 1).find((row) => !row.passing.includes(line));
    const reached = leaving.map((line) => end(line)!.arriving.includes(line) && end(line)!.commit.id);
    expect(reached).toEqual(commit.parents.filter((id) => Number(id) < 40));
    expect(cut).toBe(reached.length < commit.parents.length);
    expect(passing).not.toContain(lane);
  }
});
