import { mkdirSync, writeFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { addCommits } from '../integration/negotiation/client.ts';
import { editorProject } from './harness/index.ts';

test('Explain Sync draws each exchange as it happens, and markup stays text', async () => {
  const { box, agent, editor, opened, first, push } = await editorProject();
  await opened();
  const page = editor.webview;
  await editor.palette('Explain Sync');
  await page.getByText('has not yet fetched').waitFor();

  await addCommits(box, 'work', 'experiment', first, 12);
  await box.git('source', 'checkout', '-q', '-b', 'side');
  const subject = '<img src=x onerror="alert(1)"> **bold** $(zap)';
  await box.commit('source', { side: 'file' }, subject);
  await box.git('source', 'checkout', '-q', 'main');
  await box.commit('source', { main: 'file' }, 'Work on main');
  await box.git('source', 'merge', '-q', '-m', 'Merge side', 'side');
  await box.git('source', 'push', '-q', 'origin', 'main');

  await page.getByRole('row', { name: /want, sent Merge side/ }).waitFor();
  await page.getByRole('row', { name: `${first.slice(0, 8)} frontier, have` }).waitFor();
  await page.getByRole('row', { name: `sent ${subject}` }).waitFor();
  expect(await page.getByRole('row', { name: /skipped experiment/ }).count()).toBe(5);
  expect(await page.locator('main').innerText()).toMatch(
    /Round trips\s+1\s.*frontier: 3 new commits.*12 commits skipped as local-only/s,
  );
  expect(await page.locator('img, a, .codicon').count()).toBe(0);
  const policy = await page.locator('meta[http-equiv]').getAttribute('content');
  expect(policy).toMatch(/^default-src 'none';/);
  expect(policy).not.toMatch(/unsafe|http/);

  const colour = () =>
    page
      .locator('.node.frontier')
      .first()
      .evaluate((node) => getComputedStyle(node).fill);
  const colours = new Set();
  for (const theme of ['Light', 'Dark']) {
    await editor.builtIn('Preferences: Toggle between Light/Dark Themes');
    await page.locator(`body.vscode-${theme.toLowerCase()}`).waitFor();
    colours.add(await colour());
  }
  expect(colours.size).toBe(2);

  await page.getByRole('heading', { name: 'Plan' }).click();
  await editor.page.keyboard.press('Tab');
  const next = await push();
  await page.getByRole('row', { name: `${next.slice(0, 8)} want, sent` }).waitFor();
  expect(await page.locator(':focus').getAttribute('id')).toBe('graph');
  expect(await page.getByRole('status').innerText()).toMatch(/^Prefetch from/);

  await agent.dht('.', 'agent', 'stop');
  await page.locator('main').getByText('The agent is not running').waitFor();
  await editor.palette('Explain Sync');
  await page.getByRole('row', { name: `${next.slice(0, 8)} want, sent` }).waitFor();
  expect(await editor.tabs()).toEqual(['Explain Sync: work']);
});

test('Push goes through the agent, publishes a new branch, and says why it was refused', async () => {
  const { box, url, editor, opened, push } = await editorProject();
  await opened();
  const remote = async (ref: string) => (await box.git('.', 'ls-remote', url, ref)).split('\t')[0];
  const mine = await box.commit('work', { mine: 'file' }, 'Add my file');
  await editor.palette('Push');
  await expect.poll(() => editor.statusBar()).toContain('Pushed main');
  expect([await remote('main'), await box.git('work', 'rev-parse', 'origin/main')]).toEqual([mine, mine]);
  await editor.palette('Explain Sync');
  await editor.webview.getByRole('row', { name: 'tip, sent Add my file' }).waitFor();
  await editor.builtIn('View: Close All Editors');

  const theirs = await push();
  await editor.palette('Push');
  await editor.notification("The remote's main has commits that yours lacks").waitFor();
  expect(await remote('main')).toBe(theirs);

  await box.git('work', 'checkout', '-q', '-b', 'topic');
  mkdirSync(box.path('work/.git/hooks'), { recursive: true });
  const hook = box.path('work/.git/hooks/pre-push');
  writeFileSync(hook, '#!/bin/sh\necho The tests fail\nexit 1\n', { mode: 0o755 });
  await editor.palette('Push');
  await editor.notification('The push failed: The tests fail').waitFor();
  writeFileSync(hook, '#!/bin/sh\n');
  await editor.palette('Push');
  await expect.poll(() => editor.statusBar()).toContain('Pushed topic');
  expect(await box.git('work', 'rev-parse', '--abbrev-ref', '@{upstream}')).toBe('origin/topic');
});
