import { readdirSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { chromium, type Page } from 'playwright-core';
import { inject, onTestFinished } from 'vitest';
import { project } from '../../integration/agent/project.ts';
import type { TestAgent } from '../../support/agent.ts';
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
 * What `make` gives, and the shared editor with no repository open. The sandbox and the editor use the same
 * agent, which is stopped and forgotten after the test.
 */
export async function withEditor<T extends { box: Sandbox; agent: TestAgent }>(make: () => Promise<T>) {
  const { root } = inject('editor');
  const editor = new Editor(await sharedPage(), root);
  const home = join(root, 'agent-home');
  // These run last to first.
  onTestFinished(() => {
    for (const name of readdirSync(home))
      if (name !== 'run') rmSync(join(home, name), { recursive: true, force: true });
  });
  const parts = await make();
  parts.box.env.GIT_DHT_HOME = home;
  await parts.agent.client();
  onTestFinished(async ({ task }) => {
    if (task.result?.state === 'fail') console.error(`See ${await editor.screenshot(task.name)}`);
    await editor.reset();
  });
  return { ...parts, editor };
}

/** The editor, and a real node with one repository, as `project` gives it. */
export async function editorProject() {
  const parts = await withEditor(project);
  const { box, agent, editor, url } = parts;

  /** Clones the repository, registers the clone and opens it. Returns the Sync view once it is live. */
  async function opened(folder = 'work') {
    const path = box.path(folder);
    await box.git('.', 'clone', '-q', url, folder);
    await agent.call('register', { path });
    // The editor takes longer to find the folder than the agent to prefetch.
    editor.open(path);
    await agent.call('prefetch', { path });
    const sync = await editor.view('Sync');
    await sync.shows(`${folder}, Live`);
    return sync;
  }

  return { ...parts, opened };
}
