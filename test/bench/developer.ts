import { SERVED, type Stage } from './stage.ts';

const LOCAL_COMMITS = 10_000;
const MERGES_BEHIND = 10;

/** Makes two templates of a developer's clone that is behind the default branch: `clean`, and `busy` with local commits. */
export async function developerClones({ box, branch }: Stage) {
  const [tip, old] = (await box.git(SERVED, 'rev-parse', 'HEAD', `HEAD~${MERGES_BEHIND}`)).split('\n');
  const tags = await box.git(
    SERVED,
    'for-each-ref',
    `--merged=${old}`,
    '--format=%(objectname) %(refname)',
    'refs/tags',
  );
  const refs = [
    `${old} refs/heads/${branch}`,
    `${old} refs/remotes/origin/${branch}`,
    ...tags.split('\n').filter(Boolean),
  ].map((line) => line.split(' '));
  await box.git('.', 'init', '-q', '-b', branch, 'clean');
  // Nobody waits for git's automatic maintenance, but the sandbox would run it as part of the timed command.
  await box.git('clean', 'config', 'maintenance.auto', 'false');
  const input = refs.map(([id]) => `${id}\n`).join('');
  await box.gitBytes(
    SERVED,
    ['pack-objects', '-q', '--revs', '--delta-base-offset', box.path('clean/.git/objects/pack/pack')],
    { input },
  );
  await box.gitBytes('clean', ['update-ref', '--stdin'], {
    input: refs.map(([id, name]) => `create ${name} ${id}\n`).join(''),
  });
  await box.git('clean', 'pack-refs', '--all');

  await box.run('.', 'cp', ['-al', 'clean', 'busy']);
  const now = Math.floor(Date.now() / 1000) - LOCAL_COMMITS;
  const commits = Array.from({ length: LOCAL_COMMITS }, (_, i) =>
    [
      'commit refs/heads/local',
      `committer Developer <developer@example.com> ${now + i} +0000`,
      `data <<END\nLocal ${i}\nEND`,
      ...(i === 0 ? [`from ${old}`] : []),
      `M 100644 inline local.txt\ndata <<END\n${i}\nEND\n`,
    ].join('\n'),
  );
  await box.gitBytes('busy', ['fast-import', '--quiet'], { input: commits.join('') });

  /** A fresh copy named `work`, whose origin is `url`. Git replaces files, so links to the template are safe. */
  async function copy(template: string, url: string) {
    await box.run('.', 'cp', ['-al', template, 'work']);
    await box.git('work', 'remote', 'add', '-t', branch, 'origin', url);
  }
  return { tip, old, copy };
}

export type Developer = Awaited<ReturnType<typeof developerClones>>;

export const TEMPLATES = {
  clean: 'no local commits',
  busy: `${LOCAL_COMMITS.toLocaleString('en')} local commits`,
};
