// Replays the newest merges of real repositories, and compares the forecast with `git merge` in each.
// Usage: npm run bench:replay -- [--merges N] PATH...
import { writeFileSync } from 'node:fs';
import { resolve } from 'node:path';
import { isDeepStrictEqual, parseArgs } from 'node:util';
import { MODES, prepareReplay, replay } from '../integration/forecast/replay.ts';
import { TestAgent } from '../support/agent.ts';
import { Sandbox } from '../support/sandbox.ts';

const { values, positionals } = parseArgs({
  options: { merges: { type: 'string', default: '300' } },
  allowPositionals: true,
});
if (positionals.length === 0) throw new Error('give the paths of the repositories whose merges to replay');

console.log(
  '| Repository | Merges | With conflicts | Conflicting files | Conflicting regions | Forecast differs |',
);
for (const path of positionals.map((each) => resolve(each))) {
  const box = new Sandbox();
  try {
    const client = await new TestAgent(box).client();
    const git = (...args: string[]) => box.git('.', '-C', path, ...args);
    await box.git('.', 'init', '-q', 'work');
    const objects = await git('rev-parse', '--path-format=absolute', '--git-path', 'objects');
    writeFileSync(box.path('work/.git/objects/info/alternates'), `${objects}\n`);
    await prepareReplay(box);
    const merges = await git(
      'rev-list',
      '--parents',
      '--min-parents=2',
      '--max-parents=2',
      '-n',
      values.merges,
      'HEAD',
    );
    const totals = { merges: 0, conflicting: 0, files: 0, regions: 0, differing: 0 };
    for (const [at, [id, ...parents]] of merges
      .split('\n')
      .map((line) => line.split(' '))
      .entries()) {
      const result = await replay(box, client, parents, MODES[at % MODES.length]);
      if (!result) continue;
      const { forecast, actual, fails, problem, skipped } = result;
      totals.merges++;
      totals.conflicting += Number(fails);
      totals.files += Object.keys(actual).length;
      totals.regions += Object.values(actual).flat().length;
      if (
        isDeepStrictEqual(forecast, actual) &&
        !problem &&
        skipped.length === 0 &&
        Object.keys(forecast).length > 0 === fails
      )
        continue;
      totals.differing++;
      process.exitCode = 1;
      console.error(`${id} differs: ${JSON.stringify(result)}`);
    }
    console.log(`| ${path} | ${Object.values(totals).join(' | ')} |`);
  } finally {
    await box.dispose();
  }
}
