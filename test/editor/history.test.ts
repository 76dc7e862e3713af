import { expect, test } from 'vitest';
import { TestAgent } from '../support/agent.ts';
import { startNodeProcess } from '../support/node-process.ts';
import { sandbox } from '../support/sandbox.ts';
import { plainHost } from '../support/upstream.ts';
import { editorProject, withEditor } from './harness/index.ts';

const MARKUP = '**bold** $(zap) [run](command:workbench.action.quit) <b>x</b>';

test('a force push stands out, shows what it dropped as text, and is undone from the view', async () => {
  const { box, editor, opened } = await editorProject();
  const lost = await box.commit('source', { 'work.txt': 'a day of work\n' }, MARKUP);
  await box.git('source', 'push', '-q', 'origin', 'main:topic');
  await box.git('source', 'reset', '-q', '--hard', 'HEAD~');
  await box.commit('source', { 'work.txt': 'something else\n' }, 'Overwrite');
  await box.git('source', 'push', '-q', 'origin', '+main:topic');
  await opened();
  const history = await editor.view('Ref History');
  await history.expand('topic, force-pushed by anonymous', /^Force-pushed by/);
  await expect
    .poll(async () => (await history.rows()).map((row) => row.split(', ')[0]))
    .toEqual([
      'origin',
      'main',
      'topic',
      'Force-pushed by anonymous',
      '1 commit dropped',
      'Added commits',
      'Overwrite',
      'Dropped commits',
      MARKUP,
      'Created by anonymous',
    ]);
  expect(await history.pane.locator('.codicon-zap, b, a[href*="command:"]').count()).toBe(0);

  await history.action(/^Force-pushed by/, 'Open Changes');
  await expect.poll(() => editor.editorText()).toContain('a day of work');

  await history.action('topic, force-pushed', 'Show Graph');
  const graph = () =>
    editor.webview
      .locator('tbody tr')
      .evaluateAll((rows) =>
        rows.map((row) => [
          Math.floor(row.querySelector('circle').cx.baseVal.value / 18),
          row.querySelector('.subject')?.textContent.replace(/\s+/g, ' ').trim(),
        ]),
      );
  await expect.poll(graph).toEqual([
    [0, 'Overwrite'],
    [1, `dropped: ${MARKUP}`],
    [0, undefined],
  ]);
  expect(await editor.webview.locator('tbody b, a').count()).toBe(0);

  await history.action(/^Force-pushed by/, 'Undo This Update');
  await editor.dialog.getByText(`Restored: ${lost.slice(0, 8)} **bold**`).waitFor();
  expect(await editor.dialog.locator('.codicon-zap, b, a[href*="command:"]').count()).toBe(0);
  await editor.dialog.getByRole('button', { name: 'Restore' }).click();
  await history.shows('topic, restored by Test');
  await expect.poll(graph).toEqual([
    [0, MARKUP],
    [1, 'dropped: Overwrite'],
    [0, MARKUP],
  ]);
  expect(await box.git('work', 'ls-remote', 'origin', 'topic')).toContain(lost);
});

test('a restore is refused if the ref moves while the question is open', async () => {
  const { box, editor, opened, push } = await editorProject();
  await push();
  await opened();
  const history = await editor.view('Ref History');
  await history.expand('main');
  await history.action(/^Created by/, 'Restore This Value');
  await editor.dialog.waitFor();
  const later = await push();
  await editor.dialog.getByRole('button', { name: 'Restore' }).click();
  await editor.notification('was not restored').waitFor();
  expect(await box.git('work', 'ls-remote', 'origin', 'main')).toContain(later);
});

test('refs are grouped by prefix, and come a page at a time', async () => {
  const { box, editor, opened, first } = await editorProject();
  const features = Array.from({ length: 70 }, (_, i) => `heads/feature/${100 + i}`);
  const refs = [...features, 'heads/fix/only', 'tags/v1', 'changes/1'];
  await box.git('source', 'push', '-q', 'origin', ...refs.map((ref) => `${first}:refs/${ref}`));
  await opened();
  const history = await editor.view('Ref History');
  await expect
    .poll(async () => (await history.rows()).map((row) => row.split(', ')[0]))
    .toEqual(['origin', 'main', 'feature/', 'fix/only', 'Tags', 'Other refs']);
  await history.row('feature/, 70 refs').click();
  await history.shows(/^100, created by/);
  await expect.poll(() => history.lastRow()).toBe('Other refs, 1 ref');
  await history.row('Show more, 50 of 70').click();
  await history.shows(/^150, created by/);
});

test('in a fork each remote has its own history, and only one that accepts a restore offers it', async () => {
  const { box, agent, editor, node, url, push, first } = await editorProject();
  await push('main', 'release');
  await agent.dht('.', 'repo', 'protect', url, 'release');
  await push('main', 'release');
  await box.git('source', 'push', '-q', node.repo('me/fork'), `${first}:refs/heads/main`);
  await box.git('.', 'clone', '-q', '-o', 'upstream', url, 'work');
  await box.git('work', 'remote', 'add', 'origin', node.repo('me/fork'));
  await agent.call('register', { path: box.path('work') });
  editor.open(box.path('work'));
  await (await editor.view('Sync')).shows('work, Live');

  await editor.palette('Show Ref History');
  const history = await editor.view('Ref History');
  await expect
    .poll(async () => (await history.rows()).map((row) => row.split(', ')[0]))
    .toEqual([
      'upstream',
      'main',
      'Pushed by anonymous',
      'Pushed by anonymous',
      'Created by anonymous',
      'release',
      'origin',
    ]);
  expect(await history.actions(/^Pushed by/)).toEqual(['Open Changes', 'Undo This Update...']);
  await history.row(/^main, pushed/).click();
  await history.row(/^Pushed by/).waitFor({ state: 'hidden' });
  await history.expand('release');
  expect(await history.actions(/^Pushed by/)).toEqual(['Open Changes']);

  await editor.palette('Restore Ref');
  await editor.choose(/^upstream$/);
  await editor.choose(/^main$/);
  await editor.choose(/^change$/);
  await editor.dialog.getByText('Restore main on upstream of work?').waitFor();
  await editor.dialog.getByRole('button', { name: 'Restore' }).click();
  await history.shows('main, restored by Test');
  expect(await box.git('work', 'ls-remote', 'origin', 'main')).toContain(first);
});

test('a mirror offers no undo and no restore', async () => {
  const { box, agent, editor, host, node } = await withEditor(async () => {
    const box = sandbox();
    const [host, node] = await Promise.all([
      plainHost(box),
      startNodeProcess(box, '--mirror-protocols', 'http'),
    ]);
    return { box, host, node, agent: new TestAgent(box) };
  });
  await agent.dht('.', 'repo', 'mirror', node.repo(), host.url);
  await box.git('.', 'clone', '-q', node.repo(), 'work');
  await agent.call('register', { path: box.path('work') });
  editor.open(box.path('work'));
  await host.push({ a: '1' });
  await agent.dht('.', 'repo', 'mirror', node.repo(), host.url);
  const history = await editor.view('Ref History');
  await history.expand('main, pushed');
  expect(await history.actions(/^Pushed/)).toEqual(['Open Changes']);
  expect(await history.actions(/^Created/)).toEqual([]);
  await editor.palette('Restore Ref');
  await editor.notification("is a mirror's").waitFor();
});

test('a force push of the upstream gives one notice, which shows the change', async () => {
  const { box, editor, opened } = await editorProject();
  const sync = await opened();
  await box.git('source', 'checkout', '-q', '--orphan', 'rewritten');
  const id = await box.commit('source', { 'new.txt': 'rewritten history\n' });
  await box.git('source', 'push', '-qf', 'origin', 'HEAD:main');
  const row = 'origin/main, 1 commit';
  await expect.poll(() => sync.rows()).toContain(row);
  await expect
    .poll(() => editor.notifications())
    .toEqual([
      'origin/main was force-pushed in work: 1 commit dropped, 1 added. Your branch main is unchanged.',
    ]);
  await editor.notification('force-pushed').getByRole('button', { name: 'Show Changes' }).click();
  await expect.poll(() => editor.editorText()).toContain('rewritten history');

  await sync.menu(row, 'Copy Commit ID');
  await expect.poll(() => editor.page.evaluate(() => navigator.clipboard.readText())).toBe(id);
  await sync.shows('origin/main was force-pushed');
  await box.git('work', 'reset', '-q', '--hard', id);
  await sync.shows('Up to date');
});
