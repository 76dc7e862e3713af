// Packages the extension, and opens one editor window that all the tests share.
import { execFileSync } from 'node:child_process';
import { existsSync, mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { delimiter, join } from 'node:path';
import { chromium } from 'playwright-core';
import { AgentClient } from '../../../agent/client/index.ts';
import { DIST, Sandbox } from '../../support/sandbox.ts';
import { findCodeServer, installExtension, startCodeServer, type CodeServer } from './code-server.ts';

function findChromium() {
  const paths = process.env.PATH!.split(delimiter).map((folder) => join(folder, 'chromium'));
  const path = process.env.CHROMIUM ?? paths.find(existsSync);
  if (path) return path;
  throw new Error('the editor tests need chromium: install it, or set CHROMIUM to its path');
}

async function launch(box: Sandbox, codeServer: CodeServer) {
  const vsix = box.path('git-dht.vsix');
  execFileSync(process.execPath, [join(DIST, '../scripts/package.js'), vsix]);
  box.defer(async () => (await AgentClient.join({ home: box.env.GIT_DHT_HOME }))?.stopAgent());
  const extensions = await installExtension(box, codeServer, vsix);
  const url = await startCodeServer(box, codeServer, extensions, ['--disable-workspace-trust']);

  // Tests change the other folders. A change of the first would restart the extension host.
  mkdirSync(box.path('notes'));
  const workspace = box.path('project.code-workspace');
  writeFileSync(workspace, JSON.stringify({ folders: [{ path: 'notes' }] }));

  const browser = await chromium.launchPersistentContext(box.path('chromium'), {
    executablePath: findChromium(),
    viewport: null,
    args: [
      '--remote-debugging-port=0',
      '--window-size=1280,1000',
      '--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1',
      '--no-proxy-server',
      // Without a graphics card Chromium emulates one, which costs far more than plain drawing.
      '--disable-gpu',
      '--disable-software-rasterizer',
    ],
  });
  box.defer(() => browser.close());
  await browser.grantPermissions(['clipboard-read', 'clipboard-write']);
  const [page] = browser.pages();
  await page.goto(`${url}?workspace=${workspace}`);
  await page.getByRole('tab', { name: 'Git DHT' }).click({ timeout: 120_000 });
  await page.getByRole('button', { name: 'Clone Repository' }).waitFor({ timeout: 120_000 });
  const [port] = readFileSync(box.path('chromium/DevToolsActivePort'), 'utf8').split('\n');
  return { root: box.root, url, codeServer, extensions, devtools: `http://127.0.0.1:${port}` };
}

export default async function setup(project) {
  const codeServer = findCodeServer(project.getProvidedContext().editorVersion);
  const box = new Sandbox();
  try {
    project.provide('editor', await launch(box, codeServer));
  } catch (error) {
    await box.dispose();
    throw error;
  }
  return () => box.dispose();
}
