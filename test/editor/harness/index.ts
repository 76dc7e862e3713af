import { readdirSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { chromium, type Page } from 'playwright-core';
import { inject, onTestFinished } from 'vitest';
import { project } from '../../integration/agent/project.ts';
import type { Sandbox } from '../../support/sandbox.ts';
import { Editor } from './editor.ts';

let page: Promise<Page> | undefined;

function sharedPage() {
  const { devtools } = inject('editor');
  return (page ??= chromium.connectOverCDP(devtools).then((browser) => browser.contexts()[0].pages()[0]));
}

/** A window of its own, which is slow to open, for as long as the sandbox lasts. */
export async function newWindow(box: Sandbox, url: string, options = {}) {
  const context = await (await sharedPage()).context().browser()!.newContext(options);
  box.defer(() => context.close());
  const window = await context.newPage();
  await window.goto(url);
  return window;
}

/**
 * A real node with one repository, as `project` gives it, and the shared editor with no repository open.
 * The sandbox and the editor use the same agent, which is stopped and forgotten after the test.
 */
export async function editorProject() {
  const { root } = inject('editor');
  const editor = new Editor(await sharedPage(), root);
  const home = join(root, 'agent-home');
  // These run last to first.
  onTestFinished(() => {
    for (const name of readdirSync(home))
      if (name !== 'run') rmSync(join(home, name), { recursive: true, force: true });
  });
  const parts = await project();
  parts.box.env.GIT_DHT_HOME = home;
  await parts.agent.client();
  onTestFinished(async ({ task }) => {
    if (task.result?.state === 'fail') console.error(`See ${await editor.screenshot(task.name)}`);
    await editor.reset();
  });

  /** Clones the repository, registers the clone and opens it. Returns the Sync view once it is live. */
  async function opened(folder = 'work') {
    await parts.registered(folder);
    editor.open(parts.box.path(folder));
    const sync = await editor.view('Sync');
    await sync.row(`${folder}, Live`).waitFor();
    return sync;
  }

  return { ...parts, editor, opened };
}
