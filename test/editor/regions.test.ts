import { expect, test } from 'vitest';
import { editorWithRegions } from './federation.ts';

test('the rows and the drawing follow a pin, a move, and the loss of the home', async () => {
  const { box, agent, editor, europe, america, asia } = await editorWithRegions();
  const path = box.path('work');
  await box.git('.', 'init', '-q', 'source');
  await box.commit('source', { file: 'text' });
  await box.git('source', 'push', '-q', europe.repo(), 'main');
  await box.git('.', 'clone', '-q', america.repo(), 'work');
  await agent.call('register', { path });
  editor.open(path);

  const health = await editor.view('Replica Health');
  await expect
    .poll(async () => (await health.rows()).slice(1, 5))
    .toEqual([
      expect.stringMatching(/^Path, .* in america .* reaches the home, europe, in \d+ ms/),
      expect.stringMatching(/^america, replica, version \d+, up to date, .*, .* ms from here$/),
      expect.stringMatching(/^asia, no copy, \d+ ms from here$/),
      expect.stringMatching(/^europe, home, version \d+, .* ms from here, root region$/),
    ]);
  expect(await health.text()).toContain('here → america → europe');
  await health.expand(/^america, replica/);
  await health.shows(/^Holds, \d.* (bytes|KiB)$/);
  await health.shows(/^To the home, \d+ ms$/);

  // From here on Replica Health is collapsed, so the page alone keeps the measurements going.
  await health.row(/^Path/).click();
  const page = editor.webview;
  await page.getByRole('img', { name: /in america .* reaches the home, europe/ }).waitFor();
  const sync = await editor.view('Sync');
  const marks = () =>
    page.locator('g.region').evaluateAll((all) => all.map((box) => box.classList[1]).join(' '));
  expect(await marks()).toBe('current none home');

  await agent.call('placeRepository', { path, regions: ['asia'] });
  await agent.call('moveRepository', { path, region: 'asia' });
  await expect.poll(marks).toBe('current home current');
  await page.getByRole('row', { name: /^asia home, pinned \d+/ }).waitFor();
  await page.getByRole('img', { name: /in america .* reaches the home, asia/ }).waitFor();

  await Promise.all([asia, europe].map((node) => node.stop('SIGKILL')));
  await expect.poll(marks).toBe('stale unreachable unreachable');
  await page.getByRole('img', { name: /cannot reach the home, asia/ }).waitFor();
  expect(await page.locator('.line.used.broken').count()).toBe(1);
  const text = await page.locator('main').innerText();
  expect(text).toContain('The home region asia is out of reach');
  expect(text).not.toMatch(/up to date|git dht/);
  await sync.shows('work, May be stale');
  await expect.poll(() => sync.rows()).not.toContain('Up to date');
  await expect.poll(() => editor.statusBar()).toContain('May be stale');

  await america.stop('SIGKILL');
  america.regionFlags.push('--replica-stale-seconds', '0');
  await america.start();
  await sync.action('Cannot reach the home region', 'Prefetch Now');
  await expect
    .poll(() => editor.notifications())
    .toEqual([expect.stringMatching(/the region asia, cannot be reached.*; try again later\.$/)]);
});
