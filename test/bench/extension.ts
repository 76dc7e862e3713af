// The extension's activation time, and the Sync view with many refs. Run by `npm run bench:extension`.
import { expect, inject, test } from 'vitest';
import { Editor } from '../editor/harness/editor.ts';
import { editorProject, newWindow } from '../editor/harness/index.ts';
import { median, timed } from './report.ts';

const REFS = Number(process.env.REFS ?? 50_000);
const RUNS = 5;
const LONG = { timeout: 600_000 };

function report(work: string, milliseconds: number[]) {
  const runs = milliseconds.map(Math.round);
  process.stdout.write(`| ${work} | ${median(runs)} ms | ${runs.join(', ')} |\n`);
}

async function measure(work: string, runs: number, step: (run: number) => Promise<unknown>) {
  const times = [];
  for (let run = 0; run < runs; run++) times.push(1000 * (await timed(() => step(run))));
  report(work, times);
}

test('activation', LONG, async () => {
  const { box, registered } = await editorProject();
  await registered();
  const { url, root } = inject('editor');
  const times = [];
  for (let run = 0; run < RUNS; run++) {
    const page = await newWindow(box, `${url}?folder=${box.path('work')}`);
    await page.locator('.statusbar-item', { hasText: 'Live' }).waitFor(LONG);
    await new Editor(page, root).builtIn('Developer: Show Running Extensions');
    const row = page.locator('.runtime-extensions-editor .extension', { hasText: 'Git DHT' });
    times.push(Number(/(\d+)ms/.exec(await row.locator('.activation-time').innerText())![1]));
    await page.close();
  }
  report('Loading and activating the extension', times);
  expect(times).toHaveLength(RUNS);
});

test('many refs', LONG, async () => {
  const { box, agent, editor, opened, push } = await editorProject();
  const sync = await opened();
  const commit = (index: number) =>
    `commit refs/heads/team-${index % 100}/topic-${index}\ncommitter Developer <developer@example.com> ${1e9 + index} +0000\ndata 0\nfrom refs/heads/main\n\n`;
  const input = Array.from({ length: REFS }, (_, index) => commit(index)).join('');
  await box.gitBytes('source', ['fast-import', '--quiet'], { input });
  await box.git('source', 'pack-refs', '--all');
  await box.git('source', 'push', '-q', 'origin', 'refs/heads/*:refs/heads/*');
  await measure(`${REFS} new branches, from the end of the push to the view`, 1, () =>
    sync.row('origin/team-').waitFor(LONG),
  );

  await measure('The next page', 1, async () => {
    await sync.row('work, Live').focus();
    await editor.page.keyboard.press('End');
    await sync.row('Show more, 50 of').click();
    await sync.row('Show more, 50 of').waitFor({ state: 'detached' });
  });
  await editor.page.keyboard.press('Home');

  let commits = 0;
  const pushes = async (layout: string) => {
    const [prefetches, views] = [[], []];
    const client = await agent.client();
    client.onEvent((event) => event.type === 'prefetched' && prefetches.push(event.milliseconds));
    await client.call('subscribe', {});
    for (let run = 0; run < RUNS; run++) {
      await push();
      views.push(1000 * (await timed(() => sync.row(`origin/main, ${++commits} commit`).waitFor(LONG))));
    }
    report(`One prefetch, ${layout} refs`, prefetches);
    report(`From the end of a push to the view, ${layout} refs`, views);
    client.close();
  };
  await pushes('loose');
  await box.git('work', 'pack-refs', '--all');
  await pushes('packed');
  await measure("Opening a branch's commits", 1, async () => {
    await sync.expand('origin/main');
    await sync.row('change, Test').waitFor();
  });
  expect(await sync.rows()).toContain(`origin/main, ${commits} commits`);
});
