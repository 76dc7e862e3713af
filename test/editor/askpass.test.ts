import { expect, test } from 'vitest';
import { HOSTED } from '../support/upstream.ts';
import { editorWithHost } from './host-login.ts';

test("Clone and Push use the editor's own sign-in for a host that wants one", async () => {
  const { box, host, agent, editor } = await editorWithHost();
  host.password = 'secret';
  async function signIn() {
    await editor.answer('Git: http://127.0.0.1', 'me');
    await editor.page.locator('.quick-input-widget input[type=password]').waitFor();
    await editor.answer('Git: http://me@127.0.0.1', 'secret');
  }
  await editor.palette('Clone');
  await editor.answer('The URL', host.url);
  await editor.answer('The folder', box.path('project'));
  await signIn();
  await editor.dialog.getByRole('button', { name: 'Add to Workspace' }).click();
  await expect
    .poll(async () => (await agent.call('status')).repositories)
    .toMatchObject([{ path: box.path('project') }]);
  await expect.poll(async () => (await editor.view('Sync')).text()).toContain('Sign In');

  const id = await box.commit('project', { mine: 'file' });
  await editor.palette('Push');
  await signIn();
  await expect.poll(() => editor.statusBar()).toContain('Pushed main');
  expect(await box.git(HOSTED, 'rev-parse', 'main')).toBe(id);
});
