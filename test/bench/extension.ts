// The extension's activation time, and the Sync view with many refs. Run by `npm run bench:extension`.
import { readdirSync, readFileSync, renameSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, inject, test } from 'vitest';
import { encodePackets, FLUSH } from '../../shared/protocol/pkt-line.ts';
import { Editor } from '../editor/harness/editor.ts';
import { editorProject, newWindow } from '../editor/harness/index.ts';
import { median, timed } from './report.ts';

const REFS = Number(process.env.REFS ?? 50_000);
const RUNS = 3;
const ACTIVATIONS = 9;
const NOW = Math.floor(Date.now() / 1000);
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

/** Wraps the installed extension so that it logs its thread's CPU time, which other load does not inflate. Linux only. */
function logCpuTime(root: string, log: string) {
  const installed = readdirSync(join(root, 'extensions')).find((name) => name.startsWith('git-dht.'))!;
  const lib = join(root, 'extensions', installed, 'dist/lib');
  renameSync(join(lib, 'extension.js'), join(lib, 'wrapped.js'));
  writeFileSync(
    join(lib, 'extension.js'),
    `const fs = require('fs');
    const used = () => parseInt(fs.readFileSync('/proc/thread-self/schedstat', 'utf8')) / 1e6;
    exports.activate = (context) => {
      const before = used();
      require('./wrapped.js').activate(context);
      fs.appendFileSync(${JSON.stringify(log)}, used() - before + ' ');
    };`,
  );
}

test('activation', LONG, async () => {
  const { box, registered } = await editorProject();
  await registered();
  const { url, root } = inject('editor');
  logCpuTime(root, box.path('cpu'));
  const times = [];
  for (let run = 0; run < ACTIVATIONS; run++) {
    const page = await newWindow(box, `${url}?folder=${box.path('work')}`);
    await page.locator('.statusbar-item', { hasText: 'Live' }).waitFor(LONG);
    await new Editor(page, root).builtIn('Developer: Show Running Extensions');
    const row = page.locator('.runtime-extensions-editor .extension', { hasText: 'Git DHT' });
    times.push(Number(/(\d+)ms/.exec(await row.locator('.activation-time').innerText())![1]));
    await page.close();
  }
  report('Loading and activating, as the editor reports it', times);
  report(
    'Loading and activating, CPU time',
    readFileSync(box.path('cpu'), 'utf8').trim().split(' ').map(Number),
  );
  expect(times).toHaveLength(ACTIVATIONS);
});

/** Creates the branches in one request, because `git push` takes minutes to match so many refspecs. */
async function createBranches(box, url: string) {
  const commit = (index: number) =>
    `commit refs/heads/scratch\nmark :${index + 1}\ncommitter Developer <developer@example.com> ${NOW - index} +0000\ndata 0\nfrom refs/heads/main\n\n`;
  const input = Array.from({ length: REFS }, (_, index) => commit(index)).join('');
  await box.gitBytes('source', ['fast-import', '--quiet', '--export-marks=../marks'], { input });
  const ids = readFileSync(box.path('marks'), 'utf8').match(/[0-9a-f]{40}/g)!;
  const pack = await box.gitBytes('source', ['pack-objects', '--stdout', '-q'], {
    input: `${ids.join('\n')}\n`,
  });
  const commands = ids.map(
    (id, index) => `${'0'.repeat(40)} ${id} refs/heads/team-${index % 100}/topic-${index}`,
  );
  commands[0] += '\0report-status';
  const response = await fetch(`${url}/git-receive-pack`, {
    method: 'POST',
    headers: { 'content-type': 'application/x-git-receive-pack-request' },
    body: Buffer.concat([encodePackets([...commands, FLUSH]), pack]),
  });
  expect((await response.text()).slice(0, 200)).toContain('ok refs/heads/');
}

test('many refs', LONG, async () => {
  const { box, agent, editor, opened, push, url } = await editorProject();
  const sync = await opened();
  await createBranches(box, url);
  await measure(`${REFS} new branches, from the end of the push to the view`, 1, () =>
    sync.row('origin/team-').waitFor(LONG),
  );

  await agent.call('prefetch', { path: box.path('work') });
  await sync.row('origin/team-').waitFor();
  await measure('The next page', 1, async () => {
    await sync.pane.getByRole('tree').focus();
    await editor.page.keyboard.press('End');
    await sync.shows('Show more, 50 of');
    await editor.page.keyboard.press('Enter');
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
    await sync.shows('change, Test');
  });
  expect(await sync.rows()).toContain(`origin/main, ${commits} commits`);
});
