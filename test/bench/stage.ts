import assert from 'node:assert/strict';
import { fork } from 'node:child_process';
import { rmSync } from 'node:fs';
import { join } from 'node:path';
import { startNodeProcess } from '../support/node-process.ts';
import type { Sandbox } from '../support/sandbox.ts';
import { linkFiles } from './corpus.ts';
import { latencyProxy } from '../support/latency-proxy.ts';
import { cpuSeconds, descendants, nextMessage } from './processes.ts';

export const ROUND_TRIP_MS = 80;
export const SERVED = 'served/project.git';

export type Stage = Awaited<ReturnType<typeof setStage>>;
export type Side = Stage['git'];

/** Git syncs what it acknowledges, as a node does, and is spared its housekeeping. */
export async function configureServed(box: Sandbox, repo: string) {
  await box.git(repo, 'config', 'core.fsync', 'all');
  await box.git(repo, 'config', 'receive.autogc', 'false');
}

/** Gives git's server a copy of a repacked repository. */
export async function serveCopy(box: Sandbox, repacked: string) {
  await linkFiles(box, repacked, SERVED);
  await configureServed(box, SERVED);
}

/** Starts `git http-backend` for the folder of `SERVED`. */
export async function startGitProcess(box: Sandbox) {
  const git = fork(join(import.meta.dirname, 'git-process.ts'), [box.path('served')], { env: box.env });
  box.defer(() => git.kill());
  return { url: await nextMessage<string>(git), pid: git.pid! };
}

/** Starts both servers, each with a latency proxy. */
export async function setStage(box: Sandbox, runs: number) {
  const server = await startNodeProcess(box);
  const git = await startGitProcess(box);
  const dht = (cwd: string, ...args: string[]) => box.git(cwd, 'dht', ...args);
  box.defer(() => box.tryGit('.', ['dht', 'agent', 'stop']));
  const side = async (url: string, pids: () => number[], cpu: () => number) => {
    const proxy = await latencyProxy(box, url, ROUND_TRIP_MS);
    return {
      near: (name = 'project') => `${url}/${name}.git`,
      far: (name = 'project') => `${proxy.url}/${name}.git`,
      measure: proxy.measure,
      pids,
      cpu,
    };
  };

  return {
    box,
    runs,
    dht,
    /** The node's process. */
    server,
    // Git is charged neither the time nor the memory of its front end.
    git: await side(
      git.url,
      () => descendants(git.pid),
      () => cpuSeconds(git.pid).children,
    ),
    node: await side(
      server.url,
      () => [server.pid!],
      () => cpuSeconds(server.pid!).own,
    ),
    branch: await box.git(SERVED, 'symbolic-ref', '--short', 'HEAD'),
    /** Starts the node again with nothing, and stops the agent. */
    async wipe() {
      await box.tryGit('.', ['dht', 'agent', 'stop']);
      await server.stop();
      for (const folder of [server.data, box.env.GIT_DHT_HOME!])
        rmSync(folder, { recursive: true, force: true });
      await server.start();
    },
    /** Requires `revision` in `repo` to be `id`, with all that it reaches beyond `base`. */
    async verify(repo: string, revision: string, id: string, base?: string) {
      assert.equal(await box.git(repo, 'rev-parse', revision), id);
      await box.git(repo, 'rev-list', '--objects', '--quiet', id, ...(base ? [`^${base}`] : []));
    },
    async discard(repo: string) {
      await box.tryGit('.', ['dht', 'unregister', repo]);
      rmSync(box.path(repo), { recursive: true });
    },
  };
}
