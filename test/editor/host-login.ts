import { readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { onTestFinished } from 'vitest';
import { TestAgent } from '../support/agent.ts';
import { sandbox } from '../support/sandbox.ts';
import { plainHost } from '../support/upstream.ts';
import { withEditor } from './harness/index.ts';

/** No agent runs at first, so the editor starts one that shares its Git configuration. That is restored afterwards. */
export async function editorWithHost() {
  const parts = await withEditor(async () => {
    const box = sandbox();
    return { box, host: await plainHost(box), agent: new TestAgent(box) };
  });
  await (await parts.agent.client()).stopAgent();
  const path = join(parts.editor.root, '.gitconfig');
  const before = readFileSync(path);
  onTestFinished(() => {
    writeFileSync(path, before);
    rmSync(join(parts.editor.root, '.git-credentials'), { force: true });
  });
  return { ...parts, userConfig: () => readFileSync(path, 'utf8') };
}
