import { writeFileSync } from 'node:fs';
import { TestAgent } from '../../support/agent.ts';
import { startNodeProcess } from '../../support/node-process.ts';
import { sandbox } from '../../support/sandbox.ts';
import { plainHost } from '../../support/upstream.ts';

/** A real node with one repository, pushed from `source`, and an agent that has not started yet. */
export async function project(objectFormat = 'sha1') {
  const box = sandbox();
  const node = await startNodeProcess(box);
  const agent = new TestAgent(box);
  const url = node.repo();
  await box.git('.', 'init', '-q', `--object-format=${objectFormat}`, 'source');
  await box.git('source', 'remote', 'add', 'origin', url);
  let changes = 0;

  /** Makes a commit, pushes it to each branch, and returns its id. */
  async function push(...branches: string[]) {
    const id = await box.commit('source', { 'folder/file': `${'line\n'.repeat(200)}${++changes}\n` });
    const refspecs = (branches.length ? branches : ['main']).map((branch) => `+HEAD:refs/heads/${branch}`);
    await box.git('source', 'push', '-q', 'origin', ...refspecs);
    return id;
  }

  /** Clones with stock git, registers the clone and waits for its first prefetch. */
  async function registered(folder = 'work', ...flags: string[]) {
    await box.git('.', 'clone', '-q', ...flags, url, folder);
    await agent.dht(folder, 'register');
    await agent.dht(folder, 'prefetch');
  }

  return { box, node, agent, url, push, registered, first: await push() };
}

/** A plain Git host with one repository, and an agent that has not started yet. `call` is about the clone `work`. */
export async function plainProject() {
  const box = sandbox();
  const [host, agent] = [await plainHost(box), new TestAgent(box)];
  const call = (method, params = {}) => agent.call(method, { path: box.path('work'), ...params });
  const script = (name: string, text: string) => {
    writeFileSync(box.path(name), `#!/bin/sh\n${text}\n`, { mode: 0o755 });
    return box.path(name);
  };
  async function registered(url = host.url, ...flags: string[]) {
    await box.git('.', 'clone', '-q', ...flags, url, 'work');
    await call('register');
    await call('prefetch');
  }
  const fetches = () => host.requests.filter((request) => request.startsWith('POST')).length;
  return { box, host, agent, call, script, registered, fetches };
}
