// Compares `git dht clone` with `git clone`, over random flags, configuration and ways to sign in.
import {
  appendFileSync,
  existsSync,
  mkdirSync,
  readdirSync,
  readFileSync,
  rmSync,
  statSync,
  writeFileSync,
} from 'node:fs';
import { join } from 'node:path';
import { TestAgent } from '../../support/agent.ts';
import { gitServer } from '../../support/git-server.ts';
import { gitIsAtLeast } from '../../support/git-version.ts';
import { NodeProcess } from '../../support/node-process.ts';
import { Random } from '../../support/random.ts';
import type { Sandbox } from '../../support/sandbox.ts';
import type { Plan, Report } from '../differential/run.ts';
import { listFiles, requireSame } from './work-tree.ts';

// prettier-ignore
const FLAGS = [
  '-q', '-v', '-n', '-qn', '--progress', '--bare', '--mirror', '--sparse', '-b topic', '-btopic', '--branch=v1', '-b absent',
  '-o other', '--orig other', '--depth 1', '--dep=2 --no-single-branch', '--single-branch', '--no-tags',
  '--filter=blob:none', '--filter tree:0', '--shallow-exclude=v1', '--recurse-submodules', '--recursive -j 2',
  '--recurse-submodules --shallow-submodules', '--separate-git-dir ../separate', '--template=HOME/template',
  '-c core.autocrlf=true', '--config remote.origin.tagOpt=--no-tags', '--reference HOME/source --dissociate',
  '--reject-shallow', '--no-such-flag', ...(gitIsAtLeast('2.45') ? ['--ref-format=reftable'] : []),
];

/** Lines for the user's configuration. HOME is the sandbox. */
const SETTINGS = [
  '[clone]\ndefaultRemoteName = home',
  '[init]\ntemplateDir = HOME/template',
  '[init]\ndefaultBranch = trunk',
  '[init]\ndefaultRefFormat = reftable',
  '[branch]\nautoSetupRebase = always',
  '[core]\nsharedRepository = group',
  '[core]\nlogAllRefUpdates = false',
  '[core]\nhooksPath = HOME/failing-hooks',
  '[transfer]\nfsckObjects = true',
  '[protocol]\nversion = 0',
  '[safe]\nbareRepository = explicit',
  '[includeIf "gitdir:HOME/case/"]\npath = HOME/included',
];

interface Attempt {
  url: string;
  settings: string[];
  env: Record<string, string>;
}

/** Each changes an attempt so that git has, or lacks, the token. */
function waysToSignIn(box: Sandbox, token: string): Record<string, (attempt: Attempt) => unknown> {
  const store = ({ url }: Attempt, password = token) => {
    writeFileSync(box.path('stored'), `http://me:${password}@${new URL(url).host}\n`);
    return `[credential]\nhelper = store --file=${box.path('stored')}`;
  };
  const header = `Authorization: Basic ${btoa(`me:${token}`)}`;
  return {
    'a password in the URL': (attempt) => (attempt.url = attempt.url.replace('//', `//me:${token}@`)),
    'a token as the user name': (attempt) => (attempt.url = attempt.url.replace('//', `//${token}@`)),
    '.netrc': () => writeFileSync(box.path('.netrc'), `machine 127.0.0.1\n  login me\n  password ${token}\n`),
    'a stored password': (attempt) => attempt.settings.push(store(attempt)),
    'a wrong password': (attempt) => attempt.settings.push(store(attempt, 'wrong')),
    'a helper for the folder'(attempt) {
      writeFileSync(box.path('for-folder'), store(attempt));
      attempt.settings.push(`[includeIf "gitdir:HOME/case/"]\npath = HOME/for-folder`);
    },
    "a helper that needs the caller's environment"({ settings, env }) {
      settings.push('[credential]\nhelper = "!f() { echo username=me; echo password=$SECRET; }; f"');
      env.SECRET = token;
    },
    GIT_ASKPASS: ({ env }) => Object.assign(env, { GIT_ASKPASS: box.path('askpass'), SECRET: token }),
    'an extra header': ({ settings }) => settings.push(`[http]\nextraHeader = ${header}`),
    'a setting in the environment': ({ env }) =>
      Object.assign(env, {
        GIT_CONFIG_COUNT: '1',
        GIT_CONFIG_KEY_0: 'http.extraHeader',
        GIT_CONFIG_VALUE_0: header,
      }),
    nothing() {},
  };
}

/** Publishes a project with tags, a topic and a submodule on a node and on a plain host, which both want `token`. */
async function publish(box: Sandbox) {
  const node = new NodeProcess(box);
  const token = (
    await box.run('.', 'git-dht-node', ['token', 'create', '--data', node.data, 'me', 'admin:*'])
  ).stdout.trim();
  await node.start();
  appendFileSync(box.path('.gitconfig'), '[uploadpack]\nallowFilter\n[core]\nfsync = none\n');
  const plain = await gitServer(box, ({ headers }, response) => {
    const given = atob(headers.authorization?.slice('Basic '.length) ?? '');
    return (
      !given.includes(token) && response.writeHead(401, { 'www-authenticate': 'Basic realm="host"' }).end()
    );
  });
  const pushAll = async (folder: string, name: string) => {
    await box.git('.', 'init', '-q', '--bare', `served/${name}.git`);
    for (const host of [node.url, plain])
      await box.git(folder, 'push', '-q', '--mirror', `${host.replace('//', `//me:${token}@`)}/${name}.git`);
  };
  for (const folder of ['source', 'lib']) await box.git('.', 'init', '-q', folder);
  const lib = await box.commit('lib', { file: 'library\n' });
  await pushAll('lib', 'lib');
  await box.commit('source', { 'a.txt': 'one\n', 'docs/b.txt': 'two\n' });
  await box.git('source', 'tag', '-am', 'release', 'v1');
  await box.commit('source', { '.gitmodules': '[submodule "lib"]\npath = lib\nurl = ../lib.git\n' });
  await box.git('source', 'update-index', '--add', '--cacheinfo', `160000,${lib},lib`);
  await box.git('source', 'commit', '-qm', 'add the submodule');
  await pushAll('source', 'project');
  await box.git('source', 'switch', '-qc', 'topic', 'v1');
  await box.commit('source', { 'a.txt': 'topic\n' });
  await pushAll('source', 'project');

  const script = (path: string, text: string) => {
    mkdirSync(box.path(path, '..'), { recursive: true });
    writeFileSync(box.path(path), `#!/bin/sh\n${text}\n`, { mode: 0o755 });
  };
  script('askpass', 'echo "$SECRET"');
  script('template/hooks/post-checkout', 'echo "$WHO $* $(git log -1 --format=%s)" >hook-ran');
  script('failing-hooks/post-checkout', 'exit 3');
  writeFileSync(box.path('included'), '[core]\nautocrlf = true\n');
  return { hosts: { 'a node': node.url, 'a plain host': plain }, token };
}

/** All that a user or git could tell two clones apart by. How the objects are packed does not count. */
async function describe(box: Sandbox) {
  const lines: string[] = [];
  for (const folder of readdirSync(box.path('case'), { recursive: true, encoding: 'utf8' }).sort()) {
    const gitDir = box.path('case', folder);
    if (!existsSync(join(gitDir, 'objects/pack'))) continue;
    const git = async (...args: string[]) =>
      (await box.quickGit('.', [`--git-dir=${gitDir}`, ...args])).bytes.toString().split('\n');
    const read = (file: string) =>
      existsSync(join(gitDir, file)) ? readFileSync(join(gitDir, file), 'utf8').split('\n') : [];
    const modeOf = (path: string) => statSync(join(gitDir, path)).mode.toString(8);
    const objectFiles = readdirSync(join(gitDir, 'objects'), { recursive: true, encoding: 'utf8' }).filter(
      (name) => /[0-9a-f]{38}(\.pack|\.idx)?$/.test(name),
    );
    const facts = [
      ...(await git('for-each-ref', '--format=%(refname) %(objectname) %(symref) %(upstream)')),
      ...(await git('symbolic-ref', 'HEAD')),
      // Git orders the entries of several reflogs by the second in which they were written.
      ...(await git('log', '-g', '--exclude=refs/prefetch/*', '--all', '--format=%gD %H %gs')).sort(),
      ...(await git('cat-file', '--batch-all-objects', '--batch-check')),
      ...(await git('ls-files', '--stage', '-t')),
      ...['config', 'shallow', 'objects/info/alternates'].flatMap(read),
      ...listFiles(join(gitDir, 'hooks')),
      ...['.', 'config', 'objects/pack'].map((path) => `${path} ${modeOf(path)}`),
      ...new Set(objectFiles.map((name) => `objects ${modeOf(`objects/${name}`)}`).sort()),
    ];
    lines.push(
      ...facts.filter((fact) => !fact.startsWith('refs/prefetch/')).map((fact) => `${folder}: ${fact}`),
    );
  }
  const isGitDir = (name: string) => existsSync(box.path('case/in', name, 'objects/pack'));
  const workTrees = readdirSync(box.path('case/in')).filter((name) => !isGitDir(name));
  return [...lines, ...workTrees.flatMap((name) => listFiles(box.path('case/in', name), `${name}/`))];
}

export async function runClones(box: Sandbox, { seed, operations, from = 0, signal, onEpisode }: Plan) {
  const { hosts, token } = await publish(box);
  const agent = new TestAgent(box);
  const client = await agent.client();
  const base = readFileSync(box.path('.gitconfig'), 'utf8');
  const ways = waysToSignIn(box, token);
  const report: Report = { operations: 0, episodes: 0, counts: {}, deliberate: {}, differences: [] };
  const count = (key: string) => (report.counts[key] = (report.counts[key] ?? 0) + 1);
  const expand = (text: string) => text.replaceAll('HOME', box.root);

  for (let number = from; report.operations < operations && !signal?.aborted; number++) {
    const random = new Random(`${seed}/${number}`);
    const [host, way] = [random.chance(0.75) ? 'a node' : 'a plain host', random.pick(Object.keys(ways))];
    const flags = random.sample(FLAGS, random.below(3)).flatMap((flag) => expand(flag).split(' '));
    const settings = random.sample(SETTINGS, random.below(3));
    const [suffix, umask] = [
      random.pick(['.git', '.git', '.git/']),
      random.pick(['022', '022', '077', '002']),
    ];
    const [folder, flagsLast] = [random.chance(0.5) ? [] : ['my clone'], random.chance(0.2)];

    /** Both commands clone into the same place, one after the other, so that every path in the result is the same. */
    async function clone(...command: string[]) {
      for (const path of ['case', '.netrc']) rmSync(box.path(path), { recursive: true, force: true });
      mkdirSync(box.path('case/in'), { recursive: true });
      const attempt = {
        url: `${hosts[host]}/project${suffix}`,
        settings: [...settings],
        env: { WHO: 'the caller' },
      };
      ways[way](attempt);
      writeFileSync(box.path('.gitconfig'), `${base}${expand(attempt.settings.join('\n'))}\n`);
      const args = flagsLast ? [attempt.url, ...folder, ...flags] : [...flags, attempt.url, ...folder];
      const script = `umask ${umask}; exec git "$@"`;
      const { status, stderr } = await box.run(
        'case/in',
        'sh',
        ['-c', script, 'sh', ...command, ...args],
        attempt,
      );
      const { repositories } = await client.call('status', {});
      for (const { gitDir: path } of repositories) {
        if ((await client.call('explain', { path })).exchange?.origin === 'clone') count('from a seed');
        await client.call('unregister', { path });
      }
      return { status, stderr, registered: repositories.length, facts: await describe(box) };
    }

    const [stock, ours] = [await clone('clone'), await clone('dht', 'clone')];
    // Some builds of git send a user name without a password only in their first request, which a seed makes enough.
    const seedHelps =
      way === 'a token as the user name' &&
      ours.status === 0 &&
      stock.stderr.includes('could not read Username');
    try {
      if (seedHelps) report.deliberate[way] = (report.deliberate[way] ?? 0) + 1;
      else if (stock.status !== ours.status)
        throw new Error(`git exited with ${stock.status}, and git dht with ${ours.status}`);
      else requireSame('The clones', stock.facts, ours.facts);
      if (ours.status === 0 && ours.registered !== 1) throw new Error('the clone is not registered');
      const seeds = existsSync(join(agent.home, 'seeds')) ? readdirSync(join(agent.home, 'seeds')) : [];
      if (seeds.length > 0) throw new Error('a seed is left');
    } catch (error) {
      const circumstances = [
        `seed ${seed}, episode ${number}: ${flags.join(' ')} from ${host} with ${way}, umask ${umask}`,
        ...settings,
      ];
      report.differences.push([...circumstances, error.message, stock.stderr, ours.stderr].join('\n'));
    }
    for (const key of [`from ${host}`, `with ${way}`, stock.status === 0 ? 'cloned' : 'refused by both'])
      count(key);
    report.episodes = ++report.operations;
    if (report.operations % 20 === 0) onEpisode?.(report);
  }
  onEpisode?.(report);
  return report;
}
