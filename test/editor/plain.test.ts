import { expect, test } from 'vitest';
import { plainProject } from '../integration/agent/project.ts';
import { TestAgent } from '../support/agent.ts';
import { sandbox } from '../support/sandbox.ts';
import { plainHost } from '../support/upstream.ts';
import { withEditor } from './harness/index.ts';

function editorWithHost() {
  return withEditor(async () => {
    const box = sandbox();
    const host = await plainHost(box);
    await box.git('.', 'clone', '-q', host.url, 'work');
    return { box, host, agent: new TestAgent(box) };
  });
}

test('a clone from a plain host gains after one question, and each view says what it can', async () => {
  const { box, host, editor } = await editorWithHost();
  await box.commit('source', { 'work.txt': 'a day of work\n' }, 'Work');
  const lost = await host.push();
  editor.open(box.path('work'));
  await editor.notification('Download new commits of work').getByRole('button', { name: 'Prefetch' }).click();
  const sync = await editor.view('Sync');
  await sync.shows('work, Watching');
  await sync.shows('origin/main, 2 commits');

  await box.git('source', 'reset', '-q', '--hard', 'HEAD~2');
  await host.push({ other: '' }, '+HEAD');
  await editor.palette('Prefetch Now');
  await editor.notification('origin/main was force-pushed').waitFor();
  const health = await editor.view('Replica Health');
  await health.shows('work, Reachable');
  await health.shows(/^Latency, \d+.*, median \d+/);
  await (await editor.view('Cached Packs')).shows(/^Pack \w+, .*prefetched/);
  const history = await editor.view('Ref History');
  await history.expand('main, force-pushed, seen');
  expect(await history.text()).toContain('only the changes that the agent has observed');
  await history.expand(/^Force-pushed,/);
  await history.shows(/^Work,/);
  expect(await history.actions(/^Force-pushed,/)).toEqual(['Open Changes']);
  await history.menu(/^Pushed,/, 'Create Local Branch');
  await editor.answer('Create Branch', 'rescued');
  await expect
    .poll(() => box.git('work', 'branch', '--list', '--format=%(objectname)', 'rescued'))
    .toBe(lost);
  await editor.palette('Restore Ref');
  await editor.notification('never writes to such a remote').waitFor();
});

test('Explain Sync shows of a plain remote only what was measured', async () => {
  const { box, host, editor, call, registered } = await withEditor(plainProject);
  await registered();
  editor.open(box.path('work'));
  await (await editor.view('Sync')).shows('work, Watching');
  await host.push({ a: '1' });
  await call('prefetch');
  await editor.palette('Explain Sync');
  await editor.webview.getByText('were not measured').waitFor();
  const text = await editor.webview.locator('main').innerText();
  expect(text).toMatch(/Objects\s+3\s.*own fetch and push do not go through the agent/s);
  expect(text).not.toMatch(/Round trips|Filter/);
});
