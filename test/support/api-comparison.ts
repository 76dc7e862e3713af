// Compares the read API's answers for a repository with what git says of the same one.
import assert from 'node:assert/strict';
import { createHash } from 'node:crypto';
import { applyPatch } from 'diff';
import { decodeText } from '../../shared/bytes.ts';
import { apiClient, bytesOf } from './api-client.ts';
import { Random } from './random.ts';
import type { Sandbox } from './sandbox.ts';
import { readZip } from './zip.ts';

interface Options {
  seed: number;
  /** How many commits get each kind of read, and how many of those an archive too. */
  samples: number;
  archives: number;
  /** The items of a page. */
  limit: number;
  /** How far the log of a sample is followed. That of HEAD is followed to its end. */
  logLength?: number;
  /** Wrong dates mislead git's own walk of a range, so a range is then computed from git's two whole logs. */
  isSkewed?: boolean;
}

const STATUSES = { added: 'A', deleted: 'D', modified: 'M', 'type-changed': 'T' };

/** Throws at the first difference, and returns how many of each thing it has compared. `repo` is git's copy. */
export async function compareWithGit(box: Sandbox, repo: string, url: string, options: Options) {
  const { seed, samples, archives, limit, logLength = Infinity, isSkewed } = options;
  const api = apiClient(url);
  const random = new Random(seed);
  const counts: Record<string, number> = {};
  const env = { TZ: 'UTC', GIT_LITERAL_PATHSPECS: '1' };
  const gitBytes = (...args: string[]) => box.gitBytes(repo, args, { env });
  const git = async (...args: string[]) => (await gitBytes(...args)).toString('latin1');
  const lines = async (...args: string[]) =>
    (await git(...args)).split(args.includes('-z') ? '\0' : '\n').filter(Boolean);
  function same(kind: string, about: string, ours: unknown[], theirs: unknown[]) {
    const at = [...ours, undefined].findIndex(
      (item, i) => JSON.stringify(item) !== JSON.stringify(theirs[i]),
    );
    if (at >= 0)
      assert.deepEqual(
        ours.slice(at, at + 3),
        theirs.slice(at, at + 3),
        `${kind} of ${about} differ at ${at}:\n${JSON.stringify([ours[at], theirs[at]])}`,
      );
    counts[kind] = (counts[kind] ?? 0) + ours.length;
  }
  const log = async (parameters, most?: number) =>
    (await api.all('log', 'commits', { limit, ...parameters }, most)).map(({ id }) => id);

  async function compareRefs() {
    const refs = await api.all('refs', 'refs', { limit });
    const listed = refs.flatMap((ref) => [
      `${ref.id} ${bytesOf(ref, 'name')}`,
      ...(ref.peeled ? [`${ref.peeled} ${bytesOf(ref, 'name')}^{}`] : []),
    ]);
    same('refs', 'all', listed, await lines('show-ref', '--dereference'));
  }

  async function compareCommit(rev: string) {
    const commit = await api.get('commit', { rev: rev.slice(0, 14) });
    const people = [commit.author, commit.committer].flatMap((who) => [
      bytesOf(who, 'name'),
      bytesOf(who, 'email'),
      who.date,
    ]);
    const ours = [commit.id, commit.tree, commit.parents.join(' '), ...people, bytesOf(commit, 'message')];
    const format = '--format=format:%H%n%T%n%P%n%an%n%ae%n%aI%n%cn%n%ce%n%cI%n%B';
    same(
      'commits',
      rev,
      [ours.join('\n')],
      [(await git('log', '-1', format, rev)).replace(/(?<=T\d\d:\d\d:\d\d)\+00:00$/gm, 'Z')],
    );
  }

  /** Returns the paths of its files, as far as they can be given to git as arguments. */
  async function compareFiles(rev: string) {
    const row = (entry, size = '') =>
      `${entry.mode} ${entry.type} ${entry.id}${size}\t${bytesOf(entry, 'path')}`;
    const entries = await api.all('tree', 'entries', { rev, recursive: true, limit });
    same(
      'tree entries',
      rev,
      entries.map((entry) => row(entry)),
      await lines('ls-tree', '-z', '-r', rev),
    );
    const paths = entries
      .filter((entry) => entry.type === 'blob' && !entry.pathEncoded)
      .map((entry) => bytesOf(entry, 'path'));
    for (const entry of random.sample(entries, 2)) {
      const path = bytesOf(entry, 'path');
      if (entry.type === 'blob')
        same(
          'files',
          path,
          [hashOf(await api.get('raw', { rev, path }))],
          [hashOf(await gitBytes('cat-file', 'blob', entry.id))],
        );
    }
    const folder = paths.length > 0 ? random.pick(paths).replace(/[^/]*$/, '') : '';
    const listed = await api.all('tree', 'entries', { rev, path: folder, sizes: true, limit });
    const sized = listed.map((entry) =>
      row(
        entry,
        String(entry.size ?? '-')
          .padStart(7)
          .replace(/^/, ' '),
      ),
    );
    same(
      'tree entries',
      folder,
      sized,
      await lines('ls-tree', '-z', '-l', rev, '--', decodeText(folder) || '.'),
    );
    return paths;
  }

  async function compareLog(rev: string, path: string) {
    const most = logLength < Infinity ? [`-${logLength}`] : [];
    same(
      'commits of paths',
      `${rev} ${path}`,
      await log({ rev, path }, logLength),
      await lines('rev-list', ...most, rev, '--', decodeText(path)),
    );
  }

  async function only(tip: string, other: string) {
    if (!isSkewed) return lines('rev-list', `${other}..${tip}`);
    const excluded = new Set(await lines('rev-list', other));
    return (await lines('rev-list', tip)).filter((id) => !excluded.has(id));
  }

  async function compareRange(base: string, rev: string, path: string) {
    const about = `${base}...${rev}`;
    const answer = await api.get('compare', { base, rev, limit });
    const [ahead, behind] = [await only(rev, base), await only(base, rev)];
    const mergeBases = (await box.quickGit(repo, ['merge-base', '--all', base, rev])).stdout
      .split('\n')
      .filter(Boolean);
    same(
      'comparisons',
      about,
      [[answer.ahead, answer.behind, answer.mergeBases.toSorted()]],
      [[ahead.length, behind.length, mergeBases.toSorted()]],
    );
    const rest = answer.nextCommits ? await log({ page: answer.nextCommits }, logLength) : [];
    same(
      'commits of ranges',
      about,
      [...answer.commits.map(({ id }) => id), ...rest],
      ahead.slice(0, 100 + logLength),
    );
    same(
      'commits of ranges',
      about,
      await log({ rev: `${rev}..${base}` }, logLength),
      behind.slice(0, logLength),
    );
    assert(mergeBases.length > 0 ? mergeBases.includes(answer.from) : answer.from === base, about);
    await compareChanges({ rev: about }, [answer.from, rev]);
    await compareChanges({ rev: `${base}..${rev}`, path }, [base, rev, '--', decodeText(path)]);
  }

  async function compareChanges(parameters, args: string[]) {
    const files = await api.all('compare', 'files', { limit, ...parameters });
    const side = (entry, other) => entry ?? { mode: '000000', id: other.id.replace(/./g, '0') };
    const ours = files.map((file) => {
      const [old, now] = [side(file.old, file.new), side(file.new, file.old)];
      return `:${old.mode} ${now.mode} ${old.id} ${now.id} ${STATUSES[file.status]}\0${bytesOf(file, 'path')}\0`;
    });
    const theirs = await git('diff-tree', '-z', '-r', '--root', '--no-commit-id', ...args);
    same('changed files', args.join(' '), ours, theirs.match(/[^\0]*\0[^\0]*\0/g) ?? []);
    return files;
  }

  /** Two shortest patches can differ, so a patch must give the new file, and be no longer than git's. */
  async function comparePatches(rev: string) {
    const [, parent] = (await git('rev-list', '-1', '--parents', rev)).trim().split(' ');
    const sides = parent ? [parent, rev] : [rev];
    const files = await compareChanges({ rev, patch: true }, sides);
    const stats = await lines('diff-tree', '-z', '-r', '--root', '--no-commit-id', '--numstat', ...sides);
    for (const at of random.sample([...files.keys()], 3)) {
      const file = files[at];
      const [added, deleted] = stats[at].split('\t').map(Number);
      // Git also takes a file for binary if an attribute says so.
      if (file.patchOmitted === 'too-large' || Number.isNaN(added)) continue;
      assert(
        file.additions <= added && file.additions - file.deletions === added - deleted,
        `${rev} ${file.path}`,
      );
      const textOf = async (entry) =>
        !entry
          ? ''
          : entry.type === 'blob'
            ? git('cat-file', 'blob', entry.id)
            : `Subproject commit ${entry.id}\n`;
      const patched = applyPatch(await textOf(file.old), bytesOf(file, 'patch'), {
        autoConvertLineEndings: false,
      });
      same('patches', `${rev} ${file.path}`, [patched], [await textOf(file.new)]);
    }
  }

  async function compareArchives(rev: string, path: string) {
    const tar = await api.get('archive', { rev, format: 'tar', prefix: 'project/' });
    same('tar files', rev, [hashOf(tar)], [hashOf(await gitBytes('archive', '--prefix=project/', rev))]);
    const zip = readZip(await api.get('archive', { rev, format: 'zip', path }));
    const theirs = readZip(await gitBytes('archive', '--format=zip', rev, decodeText(path)));
    // Git writes a date that the field cannot hold as it overflows.
    const comparable = ({ comment, members }) => [
      comment,
      ...members.map((member) => (isSkewed ? { ...member, dosTime: 0 } : member)),
    ];
    same('zip members', `${rev} ${path}`, comparable(zip), comparable(theirs));
  }

  await compareRefs();
  const history = await lines('rev-list', 'HEAD');
  same('commits of logs', 'HEAD', await log({}), history);
  const commits = await lines('rev-list', '--all');
  for (let sample = 0; sample < samples; sample++) {
    const at = sample === 0 ? commits.indexOf(history[0]) : random.below(commits.length);
    const rev = commits[at];
    await compareCommit(rev);
    await comparePatches(rev);
    const paths = await compareFiles(rev);
    if (paths.length === 0) continue;
    const file = random.pick(paths);
    const names = file.split('/');
    const folder = names.slice(0, 1 + random.below(names.length)).join('/');
    await compareLog(rev, file);
    await compareLog(history[0], folder);
    await compareRange(random.pick(commits.slice(Math.max(0, at - 500), at + 500)), rev, folder);
    if (sample < archives) await compareArchives(rev, folder);
  }
  return counts;
}

const hashOf = (bytes: Buffer) => `${bytes.length} bytes ${createHash('sha256').update(bytes).digest('hex')}`;
