import { existsSync, mkdirSync, rmSync, writeFileSync } from 'node:fs';
import { dirname } from 'node:path';
import type { AgentClient } from '../../../agent/client/index.ts';
import type { Random } from '../../support/random.ts';
import type { Sandbox } from '../../support/sandbox.ts';
import { listFiles, requireSame } from './work-tree.ts';

export const SIDES = ['stock', 'agent'];
export const FILES = ['shared.txt', 'docs/a.txt', 'docs/b.txt', 'src/a.txt', 'src/deep/b.txt'];
export const CLONE_FLAGS = {
  full: [],
  shallow: ['--depth=2', '--no-single-branch'],
  'single-branch shallow': ['--depth=1'],
  partial: ['--filter=blob:none'],
  treeless: ['--filter=tree:0'],
  sparse: ['--sparse', '--filter=blob:none'],
  reftable: ['--ref-format=reftable'],
};

/** A remote with a fork and a submodule, a teammate who pushes to them, and two clones: one of them has the agent. */
export class Episode {
  readonly log: string[] = [];
  /** The folder, within each side, of the worktree that the user is in. */
  worktree = 'main';
  /** Whether a prefetched ref is ahead of its remote-tracking ref, so that the next command could notice. */
  agentIsAhead = false;
  private clock = 1_700_000_000;

  constructor(
    readonly box: Sandbox,
    private readonly client: AgentClient,
    private readonly host: { url: string; create(name: string): Promise<unknown> },
    readonly name: string,
    readonly random: Random,
  ) {}

  url(repository: 'origin' | 'fork' | 'lib') {
    return `${this.host.url}/${this.name}/${repository}.git`;
  }

  /** Both sides of one command get the same time, so that they make the same commits. */
  private tick() {
    const date = `${(this.clock += 60)} +0000`;
    return { GIT_AUTHOR_DATE: date, GIT_COMMITTER_DATE: date, GIT_EDITOR: 'true' };
  }

  /** Runs git for the teammate, in `team` or `lib`. It must succeed. */
  async teammate(folder: string, ...args: string[]) {
    const output = await this.box.gitBytes(`${this.name}/${folder}`, args, { env: this.tick() });
    return output.toString().trim();
  }

  write(folder: string, file: string, text: string) {
    const path = this.box.path(this.name, folder, file);
    mkdirSync(dirname(path), { recursive: true });
    writeFileSync(path, text);
  }

  async teammateCommits(folder: string, file = this.random.pick(FILES)) {
    this.write(folder, file, `${'line\n'.repeat(40)}${this.clock}\n`);
    await this.teammate(folder, 'add', file);
    await this.teammate(folder, 'commit', '-qm', `change ${file}`);
  }

  async start(kind: keyof typeof CLONE_FLAGS) {
    const { box, name } = this;
    mkdirSync(box.path(name));
    for (const repository of ['origin', 'fork', 'lib']) await this.host.create(`${name}/${repository}.git`);
    for (const folder of ['team', 'lib']) await this.teammate('.', 'init', '-q', folder);
    await this.teammateCommits('lib');
    await this.teammate('lib', 'push', '-q', this.url('lib'), 'main');
    this.write('team', '.gitmodules', '[submodule "library"]\npath = vendor/lib\nurl = ../lib.git\n');
    await this.teammate('team', 'add', '.gitmodules');
    await this.stageSubmodule();
    for (const file of FILES) await this.teammateCommits('team', file);
    await this.teammate('team', 'remote', 'add', 'origin', this.url('origin'));
    await this.teammate('team', 'push', '-q', 'origin', 'main', 'main~:refs/heads/topic-1');
    await this.teammate('team', 'push', '-q', this.url('fork'), 'main');

    for (const side of SIDES) mkdirSync(box.path(name, side));
    const recursion = this.random.chance(0.7) ? ['--recurse-submodules'] : [];
    await this.both(['clone', ...CLONE_FLAGS[kind], ...recursion, this.url('origin'), 'main'], '.');
    await this.client.call('register', { path: box.path(name, 'agent/main') });
    await this.settle();
  }

  async stageSubmodule() {
    const id = await this.teammate('lib', 'rev-parse', 'HEAD');
    await this.teammate('team', 'update-index', '--add', '--cacheinfo', `160000,${id},vendor/lib`);
  }

  /** Waits until the agent has prefetched all that it can, which is when it could change the most. */
  async settle() {
    const { results, failures } = await this.client.call('prefetch', {
      path: this.box.path(this.name, 'agent/main'),
    });
    if (failures.length > 0) throw new Error(`the prefetch failed: ${JSON.stringify(failures)}`);
    this.log.push(
      ...results.flatMap(({ problems }) => problems.map(({ ref, message }) => `# ${ref}: ${message}`)),
    );
  }

  /** Runs git in both clones, and requires the same exit status. `between` runs after the first. */
  async both(args: string[], folder = this.worktree, between?: () => Promise<unknown>) {
    this.log.push(`${folder}: git ${args.join(' ')}`);
    const env = this.tick();
    const run = (side: string) => this.box.quickGit(`${this.name}/${side}/${folder}`, args, { env });
    const [stock, ours] = between
      ? [await run('stock').finally(between), await run('agent')]
      : await Promise.all(SIDES.map(run));
    if (stock.status === ours.status) return stock.status === 0;
    throw new Error(
      `git alone exited with ${stock.status}:\n${stock.stderr}With the agent, ${ours.status}:\n${ours.stderr}`,
    );
  }

  /** What the remote has for `branch` now, or the empty string. The teammate fetches it. */
  async remoteTip(branch: string) {
    await this.teammate('team', 'fetch', '-q', '--prune', 'origin');
    return this.teammate('team', 'for-each-ref', '--format=%(objectname)', `refs/remotes/origin/${branch}`);
  }

  /** Both clones push to one remote, so the first one's push is undone before the second. */
  async bothPush(args: string[], branch: string) {
    const before = await this.remoteTip(branch);
    await this.both(args, this.worktree, () =>
      this.box.quickGit(`${this.name}/team`, ['push', '-qf', 'origin', `${before}:refs/heads/${branch}`]),
    );
  }

  /** What a command prints in the clone without the agent. */
  async ask(...args: string[]) {
    const { bytes } = await this.box.quickGit(`${this.name}/stock/${this.worktree}`, args);
    return bytes.toString().split('\n').filter(Boolean);
  }

  async compare() {
    const [stock, ours] = await Promise.all(SIDES.map((side) => this.describe(side)));
    requireSame('The refs', stock.refs, ours.refs);
    requireSame('The work trees', stock.files, ours.files);
    this.agentIsAhead = ours.ahead;
  }

  private async describe(side: string) {
    const { box, name } = this;
    const lines = async (folder: string, ...args: string[]) =>
      (await box.quickGit(`${name}/${side}/${folder}`, args)).bytes.toString().split('\n');
    const refs = await lines('main', 'for-each-ref', '--format=%(refname) %(objectname) %(symref)');
    const files = listFiles(box.path(name, side));
    for (const folder of ['main', 'linked'].filter((each) => existsSync(box.path(name, side, each))))
      files.push(...(await lines(folder, 'status', '--porcelain=v2', '--branch', '--show-stash')));
    const isPrefetched = (line: string) => line.startsWith('refs/prefetch/');
    const ahead = refs.some((line) => isPrefetched(line) && !refs.includes(line.replace('prefetch/', '')));
    return { refs: refs.filter((line) => !isPrefetched(line)), files, ahead };
  }

  async end() {
    await this.client.call('unregister', { path: this.box.path(this.name, 'agent/main') }).catch(() => {});
    rmSync(this.box.path(this.name), { recursive: true, force: true, maxRetries: 5 });
  }
}
