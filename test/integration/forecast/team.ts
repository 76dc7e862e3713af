import { mkdirSync, writeFileSync } from 'node:fs';
import { dirname } from 'node:path';
import { TestAgent } from '../../support/agent.ts';
import { sandbox, type Sandbox } from '../../support/sandbox.ts';

/** A file of 30 numbered lines, with some of them replaced. */
export function numbered(replaced: Record<number, string> = {}) {
  return Array.from({ length: 30 }, (_, at) => `${replaced[at + 1] ?? `line ${at + 1}`}\n`).join('');
}

/** What a teammate does in the repository `source`, whose remote `origin` must exist. */
export function teammate(box: Sandbox) {
  const git = (...args: string[]) => box.git('source', ...args);
  return {
    git,
    /** Commits on `branch`, which starts anew at `from` if that is given, and force-pushes it. */
    async push(branch: string, files, { from = '', by = 'Developer', message = `Work on ${branch}` } = {}) {
      await git('checkout', '-q', ...(from ? ['-B', branch, from] : [branch]));
      await git('config', 'user.name', by);
      await git('config', 'user.email', `${by.toLowerCase()}@example.com`);
      const id = await box.commit('source', files, message);
      await git('push', '-qf', 'origin', branch);
      return id;
    },
  };
}

/** A repository on a plain remote with the files `a` and `b`, a teammate, and the user's registered clone `work`. */
export async function team({ init = [], clone = [], trunk = 'main' } = {}) {
  const box = sandbox();
  const agent = new TestAgent(box);
  await box.git('.', 'init', '-q', '--bare', '-b', trunk, ...init, 'host.git');
  await box.git('host.git', 'config', 'uploadpack.allowFilter', 'true');
  await box.git('.', 'init', '-q', '-b', trunk, ...init, 'source');
  await box.git('source', 'remote', 'add', 'origin', box.path('host.git'));
  await box.commit('source', { a: numbered(), b: numbered({ 1: 'b' }).replaceAll('line', 'row') });
  const other = teammate(box);
  const first = await other.push(trunk, {});
  await box.git('.', 'clone', '-q', ...clone, `file://${box.path('host.git')}`, 'work');
  const client = await agent.client();
  const events = [];
  client.onEvent((event) => events.push(event));
  await client.call('subscribe', {});
  const call = (method, params = {}) => client.call(method, { path: box.path('work'), limit: 50, ...params });
  await call('register');
  await call('prefetch');

  return {
    box,
    agent,
    other,
    first,
    call,
    seen: (type: string) => events.filter((event) => event.type === type),
    git: (...args: string[]) => box.git('work', ...args),
    /** Pushes as the teammate, and prefetches. */
    async push(...args: Parameters<typeof other.push>) {
      const id = await other.push(...args);
      await call('prefetch');
      return id;
    },
    write(name: string, text: string | Buffer) {
      mkdirSync(dirname(box.path('work', name)), { recursive: true });
      writeFileSync(box.path('work', name), text);
    },
    /** Each conflict as "BRANCH FILE LINE...", and each overlap as "BRANCH ~FILE". */
    async forecast(params = {}) {
      return (await call('conflicts', params)).branches
        .flatMap(({ name, conflicts, overlaps }) => [
          ...conflicts.map(({ file, regions }) => [name, file, ...regions.map(({ line }) => line)].join(' ')),
          ...overlaps.map((file) => `${name} ~${file}`),
        ])
        .sort();
    },
    /** Each incoming branch as "BRANCH COMMITS". */
    async incoming(params = {}) {
      return (await call('incoming', params)).branches
        .map(({ name, commits }) => `${name} ${commits}`)
        .sort();
    },
  };
}
