import assert from 'node:assert/strict';
import { readFileSync, rmSync } from 'node:fs';
import { startNodeProcess } from '../support/node-process.ts';
import type { Sandbox } from '../support/sandbox.ts';
import { gitServer } from './git-server.ts';
import { latencyProxy } from './latency-proxy.ts';

export const ROUND_TRIP_MS = 80;
export const SERVED = 'served/project.git';
const TICKS_PER_SECOND = 100;

export type Stage = Awaited<ReturnType<typeof setStage>>;

/** Starts both servers, each with a latency proxy, and gives git the repository's branches and tags. */
export async function setStage(box: Sandbox, source: string, runs: number) {
  await box.git('.', 'clone', '-q', '--bare', '--', source, SERVED);
  await box.git(SERVED, 'repack', '-adbq');
  await box.git(SERVED, 'commit-graph', 'write', '--reachable');
  const [node, git] = [await startNodeProcess(box), await gitServer(box)];
  const dht = (cwd: string, ...args: string[]) => box.git(cwd, 'dht', ...args);
  box.defer(() => box.tryGit('.', ['dht', 'agent', 'stop']));
  const proc = (file: string) => readFileSync(`/proc/${node.pid}/${file}`, 'utf8');
  const side = async (url: string, cpu: () => Promise<number>) => {
    const proxy = await latencyProxy(box, url, ROUND_TRIP_MS);
    return {
      near: (name = 'project') => `${url}/${name}.git`,
      far: (name = 'project') => `${proxy.url}/${name}.git`,
      measure: proxy.measure,
      cpu,
    };
  };

  return {
    box,
    runs,
    dht,
    branch: await box.git(SERVED, 'symbolic-ref', '--short', 'HEAD'),
    git: await side(git.url, git.cpu),
    node: await side(node.url, async () => {
      const [user, system] = proc('stat').split(') ')[1].split(' ').slice(11, 13).map(Number);
      return (user + system) / TICKS_PER_SECOND;
    }),
    peakNodeMebibytes: () => Math.round(Number(/VmHWM:\s*(\d+)/.exec(proc('status'))![1]) / 1024),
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
