// Servers with fresh copies of one repository, for the groups that move its default branch or need Gitea.
import { NodeProcess } from '../support/node-process.ts';
import { packOf } from '../support/packs.ts';
import { Sandbox } from '../support/sandbox.ts';
import { AnswerCheck } from './answer-check.ts';
import { copyFiles, type Prepared } from './corpus.ts';
import { DeepCommits, deepFiles, type Commit } from './deep-commits.ts';
import { startGitea } from './gitea.ts';
import { keptData } from './load.ts';
import { ObjectReader } from './object-reader.ts';
import { allowedCores, cpuSeconds, onCores, treeCpuSeconds } from './processes.ts';
import { pushBy, pushOverHttp } from './smart-http.ts';
import { serveCopy, SERVED, startGitProcess, type Stage } from './stage.ts';

export interface Server {
  url: string;
  /** The CPU time that it has used, in seconds. */
  cpu(): number;
  /** Each update is a ref, its old id and its new one. */
  receive(updates: string[][], commits: Commit[]): Promise<unknown>;
}

export type Servers = Awaited<ReturnType<typeof setUp>>;

const packWith = (commits: Commit[]) => packOf(commits.flatMap(({ entries }) => entries));

async function setUp(box: Sandbox, runs: number, prepared: Prepared) {
  await serveCopy(box, prepared.repo);
  const objects = new ObjectReader(box);
  const commits = new DeepCommits(objects, await deepFiles(box));
  let nodes = 0;

  /** Gives a repository of the sandbox a push without a server, and packs its refs again. */
  const receiveIn = (repo: string) => async (updates: string[][], added: Commit[]) => {
    const settings = ['core.fsync=none', 'receive.autogc=false'].flatMap((setting) => ['-c', setting]);
    const receivePack = (input: Buffer) =>
      box.gitBytes(repo, [...settings, 'receive-pack', '--stateless-rpc', '.'], { input });
    await pushBy(receivePack, updates, packWith(added));
    await box.git(repo, ...settings, 'pack-refs', '--all');
  };

  return {
    box,
    runs,
    prepared,
    commits,
    receiveIn,
    check: new AnswerCheck(box, objects, commits),
    /** The full name of the default branch. */
    branch: await box.git(SERVED, 'symbolic-ref', 'HEAD'),
    /** The first-parent history of the default branch as it is at the start, newest first. */
    line: (await box.git(SERVED, 'rev-list', '--first-parent', '-20000', 'HEAD')).split('\n'),

    /** A node with its own copy of the loaded data. */
    async startNode(cores: number, flags: string[] = []) {
      const process = new NodeProcess(box, box.path(`node-${++nodes}`), flags);
      await copyFiles(box, keptData(prepared), process.data);
      // The kernel would otherwise write the copy out during a timed run.
      await box.run('.', 'sync', ['-f', process.data]);
      const start = () => onCores(allowedCores().slice(0, cores), () => process.start());
      await start();
      const url = process.repo('project');
      const server: Server = {
        url,
        cpu: () => treeCpuSeconds(process.pid!),
        receive: (updates, added) => pushOverHttp(url, updates, packWith(added)),
      };
      return { ...server, process, restart: () => process.stop().then(start) };
    },

    /** Both have the two cores of a node. The first serves the repository against which answers are checked. */
    async startPeers(): Promise<Record<'http-backend' | 'Gitea', Server>> {
      const cores = allowedCores().slice(0, 2);
      const git = await onCores(cores, () => startGitProcess(box));
      const gitea = await startGitea(box, prepared.repo, cores);
      return {
        // Git is not charged the time of its front end.
        'http-backend': {
          url: `${git.url}/project.git`,
          cpu: () => treeCpuSeconds(git.pid) - cpuSeconds(git.pid).own,
          receive: receiveIn(SERVED),
        },
        Gitea: { url: gitea.url, cpu: () => treeCpuSeconds(gitea.pid), receive: receiveIn(gitea.folder) },
      };
    },
  };
}

/** Runs `group` in a sandbox of its own. The node's data must have been loaded. */
export async function withServers<T>(
  stage: Stage,
  prepared: Prepared,
  group: (servers: Servers) => Promise<T>,
) {
  const box = new Sandbox();
  stage.box.defer(() => box.dispose());
  try {
    return await group(await setUp(box, stage.runs, prepared));
  } finally {
    await box.dispose();
  }
}
