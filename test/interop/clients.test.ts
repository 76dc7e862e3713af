// Other Git clients against a node, on a repository that came in several pushes. Stock git checks what they have made.
import { mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { lines } from '../integration/node/fixtures.ts';
import { NodeProcess } from '../support/node-process.ts';
import { Sandbox } from '../support/sandbox.ts';
import { startSshAgent } from '../support/ssh-agent.ts';
import { condaProgram } from './tools.ts';

const SOURCES = join(import.meta.dirname, 'clients');
const JARS = ['org.eclipse.jgit', 'javaewah', 'slf4j-api', 'slf4j-nop', 'jsch'].map(
  (name) => `/usr/share/java/${name}.jar`,
);
const box = new Sandbox();
const node = new NodeProcess(box, undefined, ['--ssh-listen', '127.0.0.1:0']);
let overSsh = false;
const repo = (name = 'team/project') =>
  `${overSsh ? node.sshUrl.replace('//', '//git@') : node.url}/${name}.git`;

type Client = (command: string, url: string, folder: string) => string[];

const gitIn =
  (environment: string): Client =>
  (command, url, folder) => [
    condaProgram(environment, 'git'),
    ...{
      clone: ['clone', url, folder],
      shallow: ['clone', '--depth=1', url, folder],
      fetch: ['-C', folder, 'fetch'],
      push: ['-C', folder, 'push', url, 'main:refs/heads/pushed'],
    }[command],
  ];

const CLIENTS: Record<string, Client> = {
  'the oldest git': gitIn('oldest-git'),
  'the newest git': gitIn('newest-git'),
  'go-git': (...args) => [box.path('go-git'), ...args],
  libgit2: (...args) => [condaProgram('clients', 'python'), join(SOURCES, 'libgit2_client.py'), ...args],
  dulwich: (...args) => [condaProgram('clients', 'python'), join(SOURCES, 'dulwich_client.py'), ...args],
  JGit: (...args) => [
    'java',
    `-Duser.home=${box.root}`,
    '-cp',
    [box.root, ...JARS].join(':'),
    'JGitClient',
    ...args,
  ],
};

async function succeed([command, ...args]: string[], env = {}) {
  const { status, stderr } = await box.run('.', command, args, { env });
  expect(status, stderr).toBe(0);
}

let changes = 0;
/** Pushes a commit whose file is stored as a delta on one in an earlier push. */
async function pushChange(branch: string) {
  const id = await box.commit('source', {
    'dir/file': lines(400, changes++),
    [`added/${changes}`]: `${changes}`,
  });
  await box.git('source', 'push', '-q', '--follow-tags', repo(), `HEAD:refs/heads/${branch}`);
  return id;
}

const nodeKey = (...args: string[]) => succeed(['git-dht-node', 'key', ...args, '--data', node.data]);

/** Both SSH keys are ECDSA ones, because Debian's JGit knows neither Ed25519 nor RSA with SHA-2. */
async function startNode() {
  mkdirSync(box.path('.ssh'));
  for (const name of ['host', 'id_ecdsa'])
    await succeed(['ssh-keygen', '-q', '-t', 'ecdsa', '-m', 'PEM', '-N', '', '-f', `.ssh/${name}`]);
  await nodeKey('host', '--replace', '.ssh/host');
  await node.start();
}

/** Each client finds the key and the known hosts in its own way. */
async function switchToSsh() {
  const [key, knownHosts] = ['id_ecdsa', 'known_hosts'].map((name) => box.path('.ssh', name));
  await nodeKey('add', 'Holder', `${key}.pub`, 'write:*');
  writeFileSync(
    knownHosts,
    `[127.0.0.1]:${new URL(node.sshUrl).port} ${readFileSync(box.path('.ssh/host.pub'), 'utf8')}`,
  );
  writeFileSync(box.path('.ssh/config'), `IdentityFile ${key}\nUserKnownHostsFile ${knownHosts}\n`);
  const { env } = await startSshAgent(box, '.ssh/agent', key);
  Object.assign(box.env, env, {
    GIT_SSH_COMMAND: `ssh -F ${box.path('.ssh/config')}`,
    SSH_KNOWN_HOSTS: knownHosts,
  });
  overSsh = true;
}

beforeAll(async () => {
  const go = {
    GO111MODULE: 'off',
    GOPATH: '/usr/share/gocode',
    GOCACHE: join(SOURCES, '../../../.cache/go'),
    CGO_ENABLED: '0',
  };
  await Promise.all([
    startNode(),
    succeed(['go', 'build', '-o', 'go-git', join(SOURCES, 'go-git.go')], go),
    succeed(['javac', '-cp', JARS.join(':'), '-d', '.', join(SOURCES, 'JGitClient.java')]),
  ]);
  await box.git('.', 'init', '-q', 'source');
  for (let at = 0; at < 12; at++) await box.commit('source', { 'dir/file': lines(400, changes++) });
  await box.git('source', 'tag', '-am', 'release', 'v1');
  await pushChange('main');
  // Each of these branches has a delta on an object that is itself a delta in the first pack.
  for (let at = 1; at < 12; at++) {
    await box.git('source', 'switch', '-qc', `branch-${at}`, `main~${at}`);
    await pushChange(`branch-${at}`);
  }
  await box.git('source', 'switch', '-q', 'main');
  await pushChange('main');
});
afterAll(() => box.dispose());

describe.each([
  ['before a repack', () => {}],
  ['after a repack', () => box.git('.', 'dht', 'repo', 'repack', repo())],
  ['over SSH', switchToSsh],
])('%s', (when, prepare) => {
  beforeAll(async () => void (await prepare()));

  test.each(Object.keys(CLIENTS))('%s clones, fetches, pushes, and creates a repository', async (name) => {
    const folder = `${when} ${name}`.replaceAll(' ', '-');
    const run = (command: string, url = repo(), where = folder) =>
      succeed(CLIENTS[name](command, url, where));
    const branches = (folder: string, prefix: string, strip: number) =>
      box.git(
        folder,
        'for-each-ref',
        `--format=%(refname:lstrip=${strip}) %(objectname)`,
        `${prefix}/main`,
        `${prefix}/branch-*`,
      );
    async function expectCurrent() {
      await box.git(folder, 'fsck', '--full');
      expect(await branches(folder, 'refs/remotes/origin', 3)).toBe(
        await branches('source', 'refs/heads', 2),
      );
    }
    await run('clone');
    await expectCurrent();
    expect([
      await box.git(folder, 'branch', '--show-current'),
      await box.git(folder, 'describe', '--abbrev=0'),
    ]).toEqual(['main', 'v1']);

    // The client has a commit that the node lacks, which it may offer in the negotiation.
    const own = await box.commit(folder, { 'dir/file': lines(400, 399), own: folder });
    const tip = await pushChange('main');
    await run('fetch');
    await expectCurrent();

    for (const url of [repo(), repo(`new/${folder}`)]) {
      await run('push', url);
      await box.git('.', 'clone', '-q', '--bare', '-b', 'pushed', url, 'check');
      await box.git('check', 'fsck', '--full');
      expect(await box.git('check', 'rev-parse', 'pushed')).toBe(own);
      await box.run('.', 'rm', ['-rf', 'check']);
    }
    await box.git('source', 'push', '-q', repo(), ':pushed');

    // Debian's JGit is older than its shallow clones.
    if (name === 'JGit') return;
    await run('shallow', repo(), `${folder}-shallow`);
    expect(await box.git(`${folder}-shallow`, 'rev-list', 'HEAD')).toBe(tip);
    await box.git(`${folder}-shallow`, 'fsck', '--full');
  });
});
