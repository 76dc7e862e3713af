import { expect, test } from 'vitest';
import { TestAgent } from '../../support/agent.ts';
import { Random } from '../../support/random.ts';
import { sandbox } from '../../support/sandbox.ts';
import { MODES, prepareReplay, replay } from './replay.ts';

const MERGES = Number(process.env.MERGES ?? 36);
const SEED = Number(process.env.SEED ?? 1);

type Files = Map<string, { mode: string; lines: string[] }>;

function startingFiles(): Files {
  const names = ['a/one', 'a/two', 'b/é "three"', 'b/deep/four', 'five', 'CHANGES'];
  const lines = (name: string) =>
    Array.from({ length: 14 }, (_, at) => (at % 5 === 4 ? '=======' : `${name} ${at}`));
  const files = new Map(names.map((name) => [name, { mode: '100644', lines: lines(name) }]));
  return files.set('.gitattributes', { mode: '100644', lines: ['CHANGES merge=union'] });
}

/** Edits, adds, deletes and renames files and folders, in few enough places that two sides often meet. */
function changed(random: Random, before: Files, side: string): Files {
  const files = structuredClone(before);
  const isFree = (name: string) =>
    ![...files.keys()].some((each) => `${each}/`.startsWith(`${name}/`) || name.startsWith(`${each}/`));
  for (let step = 0; step < 4; step++) {
    const name = random.pick([...files.keys()].filter((each) => each !== '.gitattributes'));
    const file = files.get(name)!;
    const target = random.pick(['a/new', 'b/new', 'new', 'new/inner', 'b/deep/new']);
    const kind = random.below(14);
    if (kind < 7)
      file.lines.splice(random.below(14), random.below(3), ...Array(random.below(3)).fill(`${side} ${step}`));
    else if (kind === 7) files.delete(name);
    else if (kind === 8) file.mode = '100755';
    else if (kind === 9) file.lines.push(`\0${side}`);
    else if (kind === 10 && isFree(target)) files.set(target, { mode: '100644', lines: [side, 'added'] });
    else if (kind === 11 && isFree(target)) files.set(target, file).delete(name);
    else if (kind > 11) {
      const folder = random.pick(['a/', 'b/']);
      for (const [each, moved] of [...files])
        if (each.startsWith(folder)) files.set(`${side}-${each}`, moved).delete(each);
    }
  }
  return files;
}

function commit(mark: number, files: Files, parent?: number) {
  const data = (text: string) => `data ${Buffer.byteLength(text)}\n${text}\n`;
  const entries = [...files].map(
    ([name, { mode, lines }]) => `M ${mode} inline ${JSON.stringify(name)}\n${data(`${lines.join('\n')}\n`)}`,
  );
  const header = `commit refs/heads/c${mark}\nmark :${mark}\ncommitter Test <test@example.com> ${1e9 + mark} +0000\n`;
  return `${header}${data('change')}${parent ? `from :${parent}\n` : ''}deleteall\n${entries.join('')}\n`;
}

/** Makes a repository with the branch c1, and with the two sides of each merge as the branches c2, c3 and so on. */
async function generate(box, folder: string) {
  const random = new Random(SEED);
  const base = startingFiles();
  const sides = Array.from({ length: 2 * MERGES }, (_, at) =>
    commit(at + 2, changed(random, base, at % 2 ? 'theirs' : 'ours'), 1),
  );
  await box.git('.', 'init', '-q', '-b', 'c1', folder);
  await box.gitBytes(folder, ['fast-import', '--quiet'], { input: commit(1, base) + sides.join('') });
}

test(
  'the forecast names the files and lines that a real merge leaves in conflict',
  { timeout: 600_000 },
  async () => {
    const box = sandbox();
    const client = await new TestAgent(box).client();
    await generate(box, 'work');
    await prepareReplay(box);

    const outcomes = [];
    for (let at = 0; at < MERGES; at++) {
      const pair = (await box.git('work', 'rev-parse', `c${2 * at + 2}`, `c${2 * at + 3}`)).split('\n');
      const { mode, forecast, actual, fails, problem, output } = await replay(
        box,
        client,
        pair,
        MODES[at % MODES.length],
      );
      const label = `merge ${at} of SEED=${SEED}, as ${mode}:\n${output}`;
      expect.soft({ forecast, problem }, label).toEqual({ forecast: actual, problem: undefined });
      expect.soft(Object.keys(forecast).length > 0, label).toBe(fails);
      outcomes.push(!fails ? 'clean' : Object.values(actual).flat().length > 0 ? 'lines' : 'files');
    }
    expect(new Set(outcomes)).toEqual(new Set(['clean', 'lines', 'files']));
  },
);

test('a partial clone gets the forecast of a whole one', { timeout: 600_000 }, async () => {
  const box = sandbox();
  const client = await new TestAgent(box).client();
  await generate(box, 'host');
  await box.git('host', 'config', 'uploadpack.allowFilter', 'true');
  async function forecast(folder: string, branch: string, ...flags: string[]) {
    const settings = ['-c', 'dht.activeDays=100000', '-c', 'user.email=replay@example.com'];
    await box.git('.', 'clone', '-q', ...settings, ...flags, `file://${box.path('host')}`, folder);
    await box.git(folder, 'checkout', '-q', '--no-track', '-b', 'mine', `origin/${branch}`);
    const path = box.path(folder);
    await client.call('register', { path });
    await client.call('prefetch', { path });
    return (await client.call('conflicts', { path })).branches;
  }
  for (let at = 0; at < MERGES / 12; at++) {
    const branch = `c${2 * at + 2}`;
    const whole = await forecast(`whole-${at}`, branch);
    expect(whole.flatMap(({ conflicts }) => conflicts)).not.toEqual([]);
    expect(
      await forecast(`partial-${at}`, branch, '--filter=blob:none'),
      `${branch} of SEED=${SEED}`,
    ).toEqual(whole);
  }
});
