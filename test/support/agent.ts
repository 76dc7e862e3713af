import { readdirSync } from 'node:fs';
import { join } from 'node:path';
import { expect } from 'vitest';
import { AgentClient } from '../../agent/client/index.ts';
import { DIST, type Sandbox } from './sandbox.ts';

export const DAEMON = join(DIST, 'lib/agent.js');

/** The built agent of a sandbox, driven as a user would. It is stopped when the sandbox goes. */
export class TestAgent {
  constructor(private readonly box: Sandbox) {
    box.defer(async () => (await AgentClient.join({ home: this.home }))?.stopAgent());
  }

  get home() {
    return this.box.env.GIT_DHT_HOME!;
  }

  /** Runs `git dht`, which must succeed. */
  dht(cwd: string, ...args: string[]) {
    return this.box.git(cwd, 'dht', ...args);
  }

  tryDht(cwd: string, ...args: string[]) {
    return this.box.tryGit(cwd, ['dht', ...args]);
  }

  /** A new connection to the agent, which is started with the sandbox's environment if need be. */
  async client() {
    const { home } = this;
    const client =
      (await AgentClient.join({ home })) ??
      (await this.dht('.', 'agent', 'start').then(() => AgentClient.join({ home })))!;
    this.box.defer(() => client.close());
    return client;
  }

  async call(method, params = {}) {
    const client = await this.client();
    return client.call(method, params).finally(() => client.close());
  }

  async status(repo: string) {
    return (await this.call('status', { path: this.box.path(repo) })).repositories[0];
  }

  async remote(repo: string, name = 'origin') {
    return (await this.status(repo)).remotes.find((remote) => remote.name === name);
  }

  /** Sends SIGKILL, and waits until the agent's socket is dead. */
  async kill() {
    const client = await this.client();
    process.kill((await client.call('info', {})).pid, 'SIGKILL');
    await client.closed;
  }

  /** The refs under refs/prefetch/, by name. */
  async prefetched(repo: string) {
    const lines = await this.box.git(
      repo,
      'for-each-ref',
      '--format=%(refname) %(objectname)',
      'refs/prefetch',
    );
    return Object.fromEntries(lines.split('\n').flatMap((line) => (line ? [line.split(' ')] : [])));
  }

  /** Waits until a branch of origin is prefetched at `id`, or is pruned if there is none. */
  async reaches(repo: string, id: string | undefined, branch = 'main') {
    await expect
      .poll(async () => (await this.prefetched(repo))[`refs/prefetch/remotes/origin/${branch}`])
      .toBe(id);
  }

  /** Temporary files, locks and keeps in a repository. */
  litter(repo: string) {
    const files = readdirSync(this.box.path(repo, '.git'), { recursive: true, encoding: 'utf8' });
    return files.filter((file) => /tmp_|\.(lock|keep|new)$/.test(file));
  }
}
