// A Gitea with private repositories behind a slow link, a node that caches it, and the machines of their clients.
import { once } from 'node:events';
import { appendFileSync, rmSync } from 'node:fs';
import { createServer, request as httpRequest } from 'node:http';
import { delimiter, dirname, join } from 'node:path';
import { vi } from 'vitest';
import { condaProgram } from '../interop/tools.ts';
import { Gitea, withLogin, type Login } from '../support/gitea.ts';
import { latencyProxy } from '../support/latency-proxy.ts';
import { startNodeProcess } from '../support/node-process.ts';
import { DIST, Sandbox } from '../support/sandbox.ts';

const ROUND_TRIP_MS = 80;
const PACK_HEADER = 'PACK\0\0\0\x02';
const LFS_FILTER = `[filter "lfs"]
clean = git-lfs clean -- %f
smudge = git-lfs smudge -- %f
process = git-lfs filter-process
required = true
`;
export const LFS_ATTRIBUTES = { '.gitattributes': '*.bin filter=lfs diff=lfs merge=lfs -text\n' };

export type Host = Awaited<ReturnType<typeof startHost>>;

/** A home of its own with git and Git LFS, which lasts as long as `box`. */
export function machine(box: Sandbox) {
  const own = new Sandbox();
  box.defer(() => own.dispose());
  const tools = dirname(condaProgram('host', 'git-lfs'));
  own.env.PATH = [join(DIST, 'bin'), tools, process.env.PATH].join(delimiter);
  own.env.GIT_SSH_COMMAND = 'false';
  appendFileSync(own.path('.gitconfig'), `${LFS_FILTER}[core]\nfsync = none\n[maintenance]\nauto = false\n`);
  return own;
}

/** Relays HTTP to `target`, and notes each client, and the path of each answer that holds a pack or an LFS object. */
async function recordRequests(box: Sandbox, target: string) {
  const downloads = { packs: [] as string[], lfs: [] as string[] };
  const userAgents = new Set<string | undefined>();
  const server = createServer({ keepAliveTimeout: 0 }, (request, response) => {
    const { method, url, headers } = request;
    userAgents.add(headers['user-agent']);
    const onward = httpRequest(target + url, { method, headers, agent: false }, (answer) => {
      if (method === 'GET' && url!.includes('/lfs/objects/') && answer.statusCode! < 300)
        downloads.lfs.push(url!);
      let text = '';
      answer.on('data', function findPack(data) {
        text = text.slice(-PACK_HEADER.length) + data.toString('latin1');
        if (!text.includes(PACK_HEADER)) return;
        downloads.packs.push(url!);
        answer.off('data', findPack);
      });
      answer.on('error', () => response.destroy());
      answer.pipe(response.writeHead(answer.statusCode!, answer.headers));
    });
    request.pipe(onward.on('error', () => response.destroy()));
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  box.defer(() => server.close().closeAllConnections());
  return { url: `http://127.0.0.1:${server.address().port}`, downloads, userAgents };
}

export async function startHost(box: Sandbox) {
  const gitea = await Gitea.create(box, condaProgram('host', 'gitea'));
  const recorder = await recordRequests(box, gitea.url);
  const { url } = await latencyProxy(box, recorder.url, ROUND_TRIP_MS);
  // The second prefix stands for another host behind the same node.
  const upstreams = ['gitea', 'gitea-2'].flatMap((name) => ['--upstream', `${name}=${url}`]);
  const [node] = await Promise.all([
    startNodeProcess(box, ...upstreams, '--mirror-protocols', 'http'),
    gitea.start('team', url),
  ]);
  const author = machine(box);

  return {
    gitea,
    node,
    /** The host's URL for the node and for clients, at the far end of the link. */
    url,
    cache: `${node.url}/gitea`,
    /** Of the requests that have crossed the link. */
    userAgents: recorder.userAgents,
    /** How many packs or LFS objects of a repository have crossed the link. */
    downloads: (kind: 'packs' | 'lfs', name: string) =>
      recorder.downloads[kind].filter((path) => new RegExp(`^/team/${name}(\\.git)?/`).test(path)).length,
    /** Has a work tree of each repository under its name, whose `origin` is the host without the link. */
    author,

    /** Makes the private repository `team/NAME`, to which `members` may write. */
    async addRepository(name: string, ...members: Login[]) {
      await gitea.api('POST', 'user/repos', { name, private: true, default_branch: 'main' });
      for (const { user } of members)
        await gitea.api('PUT', `repos/team/${name}/collaborators/${user}`, { permission: 'write' });
      await author.git('.', 'init', '-q', name);
      await author.git(
        name,
        'remote',
        'add',
        'origin',
        withLogin(`${gitea.url}/team/${name}.git`, gitea.admin),
      );
      await author.git(name, 'config', 'lfs.locksverify', 'false');
    },

    /** Gitea learns of a first push in the background, and until then takes no pull request. */
    async untilFilled(name: string) {
      await vi.waitUntil(async () => !(await gitea.api('GET', `repos/team/${name}`)).empty, 60_000);
    },

    /** Gitea's hooks start Gitea three times for each push. They protect branches, and update its database. */
    removeHooks(name: string) {
      rmSync(box.path(gitea.folderOf(`team/${name}`), 'hooks'), { recursive: true });
    },

    /** Commits the files, pushes them to `main` and returns the commit's id. */
    async push(name: string, files: Record<string, string | Uint8Array>) {
      const id = await author.commit(name, files);
      await author.git(name, 'push', '-q', '--follow-tags', 'origin', 'HEAD:refs/heads/main');
      return id;
    },
  };
}
