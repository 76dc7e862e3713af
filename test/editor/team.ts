import { numbered, teammate } from '../integration/forecast/team.ts';
import { TestAgent } from '../support/agent.ts';
import { sandbox } from '../support/sandbox.ts';
import { plainHost } from '../support/upstream.ts';
import { withEditor } from './harness/index.ts';

/** The editor with the registered clone `work` of a plain host, which has the file `src/list.txt`, and a teammate. */
export async function editorWithTeam() {
  const parts = await withEditor(async () => {
    const box = sandbox();
    const host = await plainHost(box);
    const first = await host.push({ 'src/list.txt': numbered() });
    await box.git('.', 'clone', '-q', host.url, 'work');
    return { box, host, first, agent: new TestAgent(box) };
  });
  const { box, agent, editor } = parts;
  const path = box.path('work');
  await agent.call('register', { path });
  editor.open(path);
  await agent.call('prefetch', { path });
  const sync = await editor.view('Sync');
  await sync.shows('Up to date');
  const other = teammate(box);
  return {
    ...parts,
    sync,
    other,
    git: (...args: string[]) => box.git('work', ...args),
    /** Pushes as the teammate, and prefetches. */
    async push(...args: Parameters<typeof other.push>) {
      const id = await other.push(...args);
      await agent.call('prefetch', { path });
      return id;
    },
  };
}
