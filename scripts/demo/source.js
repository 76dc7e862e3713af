// Publishes a repository through a scratch repository that has its objects as an alternate. So the source is never
// written to, and none of its hooks or push settings apply.
import { mkdirSync, writeFileSync } from 'node:fs';
import { basename, join } from 'node:path';

const USAGE_HINT = 'Name another repository with: npm start -- PATH';
const PROMISOR_SETTINGS = '^(remote\\..*\\.promisor|extensions\\.partialclone)$';
export const DEMO_IDENTITY = ['-c', 'user.name=Demo', '-c', 'user.email=demo@example.com'];

/** Runs git in one folder. `bytes` and `text` throw when git fails. */
function gitIn(processes, folder) {
  const run = (args, options) => processes.run('git', ['-C', folder, ...args], options);
  const bytes = async (args, options) => {
    const { ok, errors, output } = await run(args, options);
    if (!ok) throw new Error(`git failed in ${folder}\n${errors}`);
    return output;
  };
  const text = async (...args) => String(await bytes(args)).replace(/\n$/, '');
  return { run, bytes, text };
}

/** Reads what there is to publish at `folder`, or throws if there is nothing. Ref names are Latin-1 bytes. */
export async function readSource(processes, folder) {
  const git = gitIn(processes, folder);
  const { ok, errors } = await git.run(['rev-parse', '--git-dir']);
  if (!ok) throw new Error(`cannot read a Git repository at ${folder}\n${errors}\n${USAGE_HINT}`);
  const optional = async (...args) => (await git.run(args)).output.toString('latin1').replace(/\n$/, '');

  const workTree = await git.run(['rev-parse', '--show-toplevel']);
  const path = await git.text(
    'rev-parse',
    workTree.output.length > 0 ? '--show-toplevel' : '--absolute-git-dir',
  );
  const listing = await git.bytes([
    'for-each-ref',
    '--format=%(refname) %(objectname)',
    'refs/heads',
    'refs/tags',
  ]);
  const refs = new Map(
    listing
      .toString('latin1')
      .split('\n')
      .filter(Boolean)
      .map((line) => line.split(' ')),
  );

  const detachedAt = await optional('rev-parse', '-q', '--verify', 'HEAD');
  let branch = await optional('symbolic-ref', '-q', 'HEAD');
  let note;
  if (!refs.has(branch) && detachedAt) {
    branch = `refs/heads/detached-${detachedAt.slice(0, 8)}`;
    refs.set(branch, detachedAt);
    note = `Its HEAD is detached, and is published as the branch ${basename(branch)}.`;
  } else if (!refs.has(branch)) {
    const branches = [...refs.keys()].filter((name) => name.startsWith('refs/heads/'));
    branch = branches.find((name) => /^refs\/heads\/(main|master)$/.test(name)) ?? branches[0];
  }
  if (!branch) throw new Error(`${path} has no branch with a commit\n${USAGE_HINT}`);

  const shallow = (await git.text('rev-parse', '--is-shallow-repository')) === 'true';
  const incomplete = shallow || (await optional('config', '--get-regexp', PROMISOR_SETTINGS)) !== '';
  if (incomplete) {
    note = `It is a ${shallow ? 'shallow' : 'partial'} clone, and a node takes only complete histories, so its latest files are published as one new commit.`;
  }
  return {
    path,
    name: repositoryName(path),
    objects: await git.text('rev-parse', '--path-format=absolute', '--git-path', 'objects'),
    format: await git.text('rev-parse', '--show-object-format'),
    refs,
    branch,
    incomplete,
    note,
  };
}

function repositoryName(path) {
  const words = basename(path.replace(/[\\/]?\.git$/, '')).match(/[a-z0-9]+/gi);
  return words?.join('-').slice(0, 60) ?? 'repository';
}

export async function publish(processes, source, scratch, url) {
  mkdirSync(scratch);
  const git = gitIn(processes, scratch);
  await git.bytes(['init', '--bare', '--template=', `--object-format=${source.format}`]);
  // Hooks and push settings can be global too, and bare repositories may have to be named explicitly.
  const here = ['--git-dir=.', '-c', 'core.hooksPath=no-hooks'];
  writeFileSync(join(scratch, 'objects/info/alternates'), `${source.objects}\n`);

  const setRefs = (refs) => {
    const input = Buffer.from(refs.map(([name, id]) => `update ${name} ${id}\n`).join(''), 'latin1');
    return git.bytes([...here, 'update-ref', '--stdin'], { input });
  };
  const push = async () => {
    const flags = [
      process.stderr.isTTY ? '--progress' : '--no-progress',
      '--quiet',
      '--no-signed',
      '--recurse-submodules=no',
    ];
    const { ok } = await git.run([...here, 'push', ...flags, url, 'refs/*:refs/*'], { visible: true });
    if (!ok) throw new Error(`${source.path} could not be published, for the reason above\n${USAGE_HINT}`);
  };

  let tip = source.refs.get(source.branch);
  if (source.incomplete) {
    const message = `The files of ${tip}`;
    tip = await git.text(...here, ...DEMO_IDENTITY, 'commit-tree', '-m', message, `${tip}^{tree}`);
    if (!(await git.run([...here, 'rev-list', '--objects', '--quiet', tip])).ok) {
      throw new Error(`${source.path} is a partial clone that lacks some of its latest files\n${USAGE_HINT}`);
    }
  }
  // The first push decides where the published HEAD points.
  await setRefs([[source.branch, tip]]);
  await push();
  if (source.incomplete || source.refs.size === 1) return;
  await setRefs([...source.refs]);
  await push();
}
