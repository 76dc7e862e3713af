// How soon the editor marks a conflict among many active branches. Usage: REPOSITORY=PATH npm run bench:forecast
// BRANCHES sets their number, and SHARING how many of them also change the open file.
import { resolve } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { expect, inject, test } from 'vitest';
import { Editor } from '../editor/harness/editor.ts';
import { newWindow, withEditor } from '../editor/harness/index.ts';
import { markedLines } from '../editor/harness/marks.ts';
import { TestAgent } from '../support/agent.ts';
import { Random } from '../support/random.ts';
import { sandbox } from '../support/sandbox.ts';
import { median } from './report.ts';

const BRANCHES = Number(process.env.BRANCHES ?? 200);
const SHARING = Number(process.env.SHARING ?? 20);
const RUNS = 7;
/** The branches leave the default branch within this many of its newest commits. */
const DEPTH = 2000;
const [MY_LINE, THEIR_LINE] = [2, 10];
const LONG = { timeout: 1_200_000 };

function report(work: string, milliseconds: number[]) {
  const runs = milliseconds.map(Math.round);
  process.stdout.write(`| ${work} | ${median(runs)} ms | ${Math.max(...runs)} ms | ${runs.join(', ')} |\n`);
}

/** Makes `host.git`, which borrows the repository's objects and has the branches, and chooses the file to open. */
async function busyHost(box, path: string) {
  const git = (...args: string[]) => box.git('host.git', ...args);
  await box.git('.', 'clone', '-q', '--bare', '--shared', '--single-branch', '--no-tags', path, 'host.git');
  const random = new Random(1);
  const trunk = await git('symbolic-ref', '--short', 'HEAD');
  const commits = (await git('rev-list', '--first-parent', `--max-count=${DEPTH}`, 'HEAD')).split('\n');
  const changed = new Set(
    (await git('diff', '--name-only', '--no-renames', commits.at(-1), 'HEAD')).split('\n'),
  );
  const files = [
    ...(await git('ls-tree', '-rl', 'HEAD')).matchAll(
      /^100644 blob \w+ +(\d+)\t([\w./-]+\.(?:c|js|py|ts))$/gm,
    ),
  ]
    .filter(([, size, name]) => Number(size) > 400 && !changed.has(name))
    .map(([, , name]) => name);
  const file = files.splice(files.length >> 1, 1)[0];
  const lines = (await box.gitBytes('host.git', ['show', `HEAD:${file}`])).toString().split('\n');
  const withLine = (line: number, text: string) => lines.with(line - 1, text).join('\n');

  const commit = (branch: string, from: string | undefined, contents: Record<string, string>) => {
    const data = (text: string) => `data ${Buffer.byteLength(text)}\n${text}\n`;
    const entries = Object.entries(contents).map(([name, text]) => `M 644 inline ${name}\n${data(text)}`);
    const author = `Developer ${random.below(6)}`;
    const committer = `committer ${author} <${author.replace(' ', '')}@example.com> ${Math.floor(Date.now() / 1000)} +0000`;
    return `commit refs/heads/${branch}\n${committer}\n${data('Change')}${from ? `from ${from}\n` : ''}${entries.join('')}\n`;
  };
  const push = (input: string) => box.gitBytes('host.git', ['fast-import', '--quiet', '--force'], { input });
  const history = Array.from({ length: BRANCHES }, (_, number) =>
    Array.from({ length: 1 + random.below(5) }, (_, step) => {
      const contents = Object.fromEntries(
        [0, 1, 2].map(() => [random.pick(files), `topic ${number}, step ${step}\n`]),
      );
      if (step === 0 && number < SHARING) contents[file] = withLine(THEIR_LINE, `/* topic ${number} */`);
      return commit(`topic/${number}`, step === 0 ? random.pick(commits) : undefined, contents);
    }),
  );
  await push(history.flat().join(''));
  return { trunk, file, withLine, push: (...args: Parameters<typeof commit>) => push(commit(...args)) };
}

test('marking a conflict', LONG, async () => {
  if (!process.env.REPOSITORY) throw new Error('set REPOSITORY to the path of a repository');
  const { box, agent } = await withEditor(async () => {
    const box = sandbox();
    return { box, agent: new TestAgent(box) };
  });
  const { trunk, file, withLine, push } = await busyHost(box, resolve(process.env.REPOSITORY));
  const path = box.path('work');
  await box.git('.', 'clone', '-q', '--shared', 'host.git', 'work');
  // Until the index is younger than the files, git reads each of them for a status.
  await sleep(1100);
  await box.git('work', 'status');
  const client = await agent.client();
  let prefetchedAt = 0;
  client.onEvent((event) => event.type === 'prefetched' && (prefetchedAt = performance.now()));
  await client.call('subscribe', {});
  await client.call('register', { path });
  await client.call('prefetch', { path });
  const started = performance.now();
  expect((await client.call('conflicts', { path })).compared).toBe(BRANCHES);
  report("The agent's first forecast", [performance.now() - started]);

  const { url, root } = inject('editor');
  const page = await newWindow(box, `${url}?folder=${path}`);
  const editor = new Editor(page, root);
  await page.getByRole('tab', { name: 'Git DHT' }).click(LONG);
  const sync = await editor.view('Sync');
  await sync.row('origin/topic/').waitFor(LONG);
  await editor.openFile(`${path}/${file}`);
  await page.locator('.editor-instance .view-line').first().click();
  const marks = (lines: number[]) => expect.poll(() => markedLines(editor), { interval: 20 }).toEqual(lines);
  async function typeIn(line: number) {
    await page.keyboard.press('Control+Home');
    for (let at = 1; at < line; at++) await page.keyboard.press('ArrowDown');
    await page.keyboard.press('End');
    await page.keyboard.type(' ');
  }
  await typeIn(MY_LINE);
  await sync.row('Also changed').waitFor(LONG);
  // The editor's own start-up work is not what is measured.
  await sleep(15_000);

  const edits = [];
  for (let run = 0; run < RUNS; run++) {
    await typeIn(THEIR_LINE);
    await page.keyboard.type(' '.repeat(run));
    const typed = performance.now();
    await marks([THEIR_LINE]);
    edits.push(performance.now() - typed);
    for (let key = 0; key <= run; key++) await page.keyboard.press('Backspace');
    await marks([]);
    await sleep(1000);
  }
  report(`From the last key to the mark, with ${SHARING} conflicting branches`, edits);

  for (const branch of ['topic/0', trunk]) {
    const pushes = [];
    const before = await box.git('host.git', 'rev-parse', branch);
    for (let run = 0; run < RUNS; run++) {
      await push(branch, `refs/heads/${branch}^0`, { [file]: withLine(MY_LINE, `/* push ${run} */`) });
      await client.call('prefetch', { path });
      await marks([MY_LINE]);
      pushes.push(performance.now() - prefetchedAt);
      await push(branch, `refs/heads/${branch}^0`, {
        [file]: `${await box.git('host.git', 'show', `${before}:${file}`)}\n`,
      });
      await client.call('prefetch', { path });
      await marks([]);
      await sleep(1000);
    }
    report(`From the prefetch of ${branch} to the mark`, pushes);
  }
  await editor.builtIn('View: Revert and Close Editor');
});
