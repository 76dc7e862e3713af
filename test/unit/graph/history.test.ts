import { expect, test } from 'vitest';
import { randomHistory } from '../../support/history.ts';
import { sandbox } from '../../support/sandbox.ts';

// The property tests are only as strong as the histories that they run on.
test.each(['sha1', 'sha256'] as const)(
  'a random %s history is repeatable, sound and varied',
  async (hash) => {
    const box = sandbox();
    const options = { seed: 1, commits: 150, hash };
    const history = await randomHistory(box, 'a.git', options);
    expect(await randomHistory(box, 'b.git', options)).toEqual(history);
    await box.git('a.git', 'fsck', '--full', '--strict');
    expect((await box.git('a.git', 'rev-list', '--branches')).split('\n').sort()).toEqual(
      history.commits.toSorted(),
    );

    const count = async (flag: string) =>
      Number(await box.git('a.git', 'rev-list', '--all', '--count', flag));
    expect(await count('--max-parents=0')).toBeGreaterThan(1);
    expect(await count('--min-parents=3')).toBeGreaterThan(0);
    const log = await box.git('a.git', 'log', '--all', '--raw', '--format=date %ct');
    for (const feature of [/^date 0$/m, / 160000 /, / 120000 /, / R100\t/, /\\303/])
      expect(log).toMatch(feature);
    expect(await box.git('a.git', 'cat-file', 'tag', 'nested')).toContain('type tag');
  },
);
