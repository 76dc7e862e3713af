import { expect, test } from 'vitest';
import { project } from './project.ts';

const FOLDER = 'mes dépôts/größe 1';

/** Each makes a repository at FOLDER from `url`, with stock git. */
const LAYOUTS = {
  'shallow and partial clone': (box, url) =>
    box.git('.', 'clone', '-q', '--depth=1', '--filter=tree:0', url, FOLDER),
  async 'linked worktree'(box, url) {
    await box.git('.', 'clone', '-q', url, 'première');
    await box.git('première', 'worktree', 'add', '-q', '--detach', box.path(FOLDER));
  },
  async submodule(box, url) {
    await box.git('.', 'init', '-q', 'mes dépôts');
    await box.git('mes dépôts', 'submodule', 'add', '-q', url, 'größe 1');
  },
  async 'bare repository'(box, url) {
    await box.git(
      '.',
      'clone',
      '-q',
      '--bare',
      '--config=remote.origin.fetch=+refs/heads/*:refs/remotes/origin/*',
      url,
      FOLDER,
    );
  },
};

test.each([
  ['shallow and partial clone', 'sha256'],
  ['linked worktree', 'sha256'],
  ['submodule', 'sha1'],
  ['bare repository', 'sha1'],
])(
  'a %s in %s, at a path with spaces and accents, is prefetched, fetches and pushes',
  async (layout, format) => {
    const { box, agent, url, push } = await project(format);
    await push();
    await LAYOUTS[layout](box, url);
    await agent.dht(FOLDER, 'register');
    const pushed = await push();
    await agent.reaches(FOLDER, pushed);
    expect(await agent.remote(FOLDER)).toMatchObject({ state: 'live' });

    await agent.call('pause', { path: box.path(FOLDER) });
    const missed = await push();
    await box.git(FOLDER, 'remote', 'set-url', 'origin', `dht::${url}`);
    await box.git(FOLDER, 'fetch', '-q', 'origin');
    expect(await box.git(FOLDER, 'show', 'origin/main:folder/file')).toBe(
      await box.git('source', 'show', `${missed}:folder/file`),
    );

    const mine = await box.git(FOLDER, 'commit-tree', '-p', missed, '-m', 'mine', `${pushed}^{tree}`);
    await agent.dht(FOLDER, 'push', '-q', 'origin', `${mine}:refs/heads/main`);
    expect(await box.git('.', 'ls-remote', url, 'main')).toContain(mine);
    expect(JSON.parse(await agent.dht(FOLDER, 'explain', '--json'))).toMatchObject({
      exchange: { kind: 'push' },
    });
    await box.git(FOLDER, 'fsck', '--full');
  },
);
