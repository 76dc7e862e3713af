import { existsSync } from 'node:fs';
import { expect, inject, test } from 'vitest';
import { project } from '../integration/agent/project.ts';
import { startCodeServer } from './harness/code-server.ts';
import { editorProject, newWindow } from './harness/index.ts';
import { expectSuiteToPass, stageSuite } from './host/stage.ts';

test('the extension-host suite passes in code-server', async () => {
  const parts = await editorProject();
  const url = new URL(inject('editor').url);
  const paths = Object.entries(await stageSuite(parts));
  const payload = JSON.stringify(paths.map(([name, path]) => [name, `vscode-remote://${url.host}${path}`]));
  await newWindow(parts.box, `${url}?${new URLSearchParams({ folder: parts.box.path('work'), payload })}`);
  await expectSuiteToPass(parts.box);
});

test('nothing runs until the workspace is trusted', async () => {
  const { box, url } = await project();
  await box.git('.', 'clone', '-q', url, 'work');
  const { codeServer, extensions } = inject('editor');
  const server = await startCodeServer(box, codeServer, extensions, []);
  const page = await newWindow(box, `${server}?folder=${box.path('work')}`);
  await page.getByRole('button', { name: "No, I don't trust" }).click({ timeout: 90_000 });
  await page.locator('.statusbar-item', { hasText: 'Restricted Mode' }).click();
  const trust = page.getByRole('button', { name: /^Trust\b/ }).first();
  await trust.waitFor();
  expect(await page.getByRole('tab', { name: 'Git DHT' }).count()).toBe(0);
  expect(existsSync(box.env.GIT_DHT_HOME!)).toBe(false);

  await trust.click();
  await page
    .locator('.notification-toast', { hasText: 'work is on a Git DHT cluster' })
    .waitFor({ timeout: 60_000 });
});
