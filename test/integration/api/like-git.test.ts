import { gunzipSync } from 'node:zlib';
import { expect, test } from 'vitest';
import { encodeText } from '../../../shared/bytes.ts';
import { apiClient, bytesOf } from '../../support/api-client.ts';
import { compareWithGit } from '../../support/api-comparison.ts';
import { writeObject } from '../../support/git-objects.ts';
import { gitIsAtLeast } from '../../support/git-version.ts';
import { randomHistory } from '../../support/history.ts';
import { Random } from '../../support/random.ts';
import { watchedNode } from '../../support/watched-node.ts';
import { readZip } from '../../support/zip.ts';
import { AWKWARD_FILES, commitText, importHistory, serving } from './fixtures.ts';

const ids = (commits) => commits.map(({ id }) => id).join('\n');

test.each([
  { seed: 1, hash: 'sha1', skewed: true },
  { seed: 2, hash: 'sha256', skewed: false },
] as const)("reads of a random history equal git's (%o)", async (shape) => {
  const { box, node } = await serving((box) => randomHistory(box, 'source', shape));
  const options = { seed: shape.seed, samples: 6, archives: 2, limit: 7, isSkewed: shape.skewed };
  const counts = await compareWithGit(box, 'source', node.repo, options);
  expect(Object.values(counts).filter((count) => count > 0)).toHaveLength(12);
  expect(node.logged).toEqual([]);
});

test('pages of the log fit together when more commits wait, or have wrong dates, than a token can name', async () => {
  const random = new Random('wide');
  const commit = (mark: number, parents: number[]) =>
    `commit refs/heads/main\nmark :${mark}\ncommitter T <t@t> ${1e9 + random.below(40)} +0000\ndata 0\n` +
    parents.map((parent, at) => `${at === 0 ? 'from' : 'merge'} :${parent}\n`).join('') +
    `M 644 inline f${random.below(3)}\ndata 4\n${1000 + mark}\n`;
  const marks = Array.from({ length: 400 }, (_, at) => at + 1);
  const history = marks.map((mark) => commit(mark, random.sample(marks.slice(0, mark - 1), 2))).join('');
  const { box, node } = await serving(history + commit(401, marks.slice(200)));
  const api = apiClient(node.repo);
  expect(ids(await api.all('log', 'commits', { limit: 9 }))).toBe(
    await box.git('source', 'rev-list', 'main'),
  );
  expect(ids(await api.all('log', 'commits', { limit: 2, path: 'f1' }))).toBe(
    await box.git('source', 'rev-list', 'main', '--', 'f1'),
  );
  expect((await api.get('log', { limit: 9 })).next.length).toBeLessThan(4200);
});

test('revisions resolve as in git, and later pages, from another node, stay with the first while its branch moves', async () => {
  const { box, node } = await serving(async (box) => {
    const { commits } = await randomHistory(box, 'source', { seed: 3, commits: 30 });
    const shadowed = {
      'heads/v1': 1,
      'heads/light': 2,
      'remotes/up/HEAD': 3,
      'heads/heads/old': 4,
      'tags/v2+build': 5,
    };
    const named = { ...shadowed, [`heads/${commits[9].slice(0, 7)}`]: 6, [`heads/${commits[10]}`]: 7 };
    const input = Object.entries(named).map(([name, at]) => `create refs/${name} ${commits[at]}\n`);
    await box.gitBytes('source', ['update-ref', '--stdin'], { input: input.join('') });
  });
  const api = apiClient(node.repo.replace(/\.git$/, ''));
  const names = (await box.git('source', 'for-each-ref', '--format=%(refname:lstrip=2)')).split('\n');
  const merge = await box.git('source', 'rev-list', '--merges', '-1', '--all');
  const revs = [
    ...names,
    ...[
      '@',
      'HEAD~2',
      'main^^',
      'main~',
      'main~0',
      'main~999',
      'heads/v1',
      'refs/heads/old',
      'up',
      'nested^{}',
      'nested^{tag}^0',
    ],
    ...[
      'light^{tag}',
      'main^{tree}',
      'main^{object}',
      'absent',
      `${merge}^2~1`,
      `${merge}^9`,
      merge.slice(0, 9).toUpperCase(),
      `v1-3-g${merge.slice(0, 8)}`,
    ],
  ];
  const input = revs.map((rev) => `${rev}^{commit}\n`).join('');
  const expected = (await box.gitBytes('source', ['cat-file', '--batch-check=%(objectname)'], { input }))
    .toString()
    .trim()
    .split('\n');
  for (const [at, rev] of revs.entries()) {
    const { json } = await api.send('commit', { rev: encodeText(rev) });
    expect(json.id ?? `${rev}^{commit} missing`, rev).toBe(expected[at]);
  }
  expect((await api.get('commit', { rev: 'v2 build' })).id).toBe(
    await box.git('source', 'rev-parse', 'v2+build'),
  );

  const first = await api.get('log', { rev: 'main', limit: 2 });
  await box.git('source', 'push', '-qf', node.repo, 'main~1:refs/heads/main');
  const rest = await apiClient((await watchedNode(box)).repo).all('log', 'commits', {
    rev: 'main',
    limit: 2,
    page: first.next,
  });
  expect(ids([...first.commits, ...rest])).toBe(await box.git('source', 'rev-list', 'main'));
});

test('an ambiguous abbreviation is refused, unless only one of its objects can be meant', async () => {
  const many = Object.fromEntries(Array.from({ length: 1500 }, (_, n) => [`f${n}`, String(n)]));
  const commits = Array.from({ length: 200 }, (_, n) => commitText({}, { time: 1.7e9 + n }));
  const { box, node } = await serving(commitText(many) + commits.join(''));
  const objects = (await box.git('source', 'cat-file', '--batch-all-objects', '--batch-check')).split('\n');
  const sharing = (one: string) => objects.filter((other) => other.startsWith(one.slice(0, 4)));
  const types = (one: string) =>
    sharing(one)
      .map((line) => line.split(' ')[1])
      .sort()
      .join();
  const [commit, blob] = ['blob,commit', 'blob,blob'].map((pair) =>
    objects.find((line) => types(line) === pair)!.slice(0, 4),
  );
  const api = apiClient(node.repo);
  expect((await api.get('commit', { rev: commit })).id).toBe(
    await box.git('source', 'rev-parse', `${commit}^{commit}`),
  );
  expect((await api.send('raw', { rev: blob })).json.reason).toBe('ambiguous-id');
});

test('names that are not UTF-8 are listed exactly, and can be asked for', async () => {
  const ref = 'refs/heads/caf\xe9';
  const latin = commitText(
    { 'caf\xe9': '\xe9\n' },
    { ref, message: 'caf\xe9\n', headers: 'encoding ISO-8859-1\n' },
  );
  const { box, node } = await serving(commitText(AWKWARD_FILES, { message: '\xff\n' }) + latin);
  const api = apiClient(node.repo);
  expect((await api.get('refs', { prefix: 'refs/heads/caf\xe9' })).refs).toMatchObject([
    { name: 'refs/heads/caf\ufffd', nameEncoded: 'refs/heads/caf%E9' },
  ]);
  expect((await api.get('commit', { rev: 'caf\xe9' })).message).toBe('café\n');
  expect(await api.get('commit')).toMatchObject({
    messageEncoded: '%FF%0A',
    author: { name: 'Zoà Test', date: '2023-11-03T03:43:20+05:30' },
  });
  expect((await api.get('compare', { rev: ref, patch: true })).files[0].patchEncoded).toContain('%2B%E9%0A');
  const entries = await api.all('tree', 'entries', { recursive: true });
  expect(entries.map((entry) => bytesOf(entry, 'path')).sort()).toEqual(Object.keys(AWKWARD_FILES).sort());
  for (const [path, file] of Object.entries(AWKWARD_FILES).filter(([path]) => path !== 'vendor/module'))
    expect((await api.get('raw', { path })).toString('latin1') === [file].flat().at(-1), path).toBe(true);

  const paths = ['star*', 'src/deep', 'bin'];
  const tar = await box.gitBytes('source', ['--literal-pathspecs', 'archive', 'main', ...paths]);
  expect(gunzipSync(await api.get('archive', { path: paths })).equals(tar)).toBe(true);
  const overHttp = await box.tryGit('.', [
    'archive',
    `--remote=${node.repo}`,
    'main',
    ':(literal)star*',
    ...paths.slice(1),
  ]);
  expect(overHttp.bytes.equals(tar)).toBe(gitIsAtLeast('2.44'));
});

test('old modes, empty folders and changes of type are read as git reads them, with its patches', async () => {
  const { box, node } = await serving(async (box) => {
    const lines = (changed: string) => `${changed}\n${'same\n'.repeat(9)}${changed}`;
    const before = {
      text: lines('old'),
      crlf: 'a\r\nb\r\n',
      'was-file': 'x',
      link: 'x',
      run: 'x',
      binary: '\0',
      'dir/file': 'x',
    };
    const after = {
      text: lines('new'),
      crlf: 'a\r\nc\r\n',
      'was-file/now': 'x\n',
      link: ['120000', 'x'],
      run: ['100755', 'x'],
      binary: '\0\0',
    };
    await importHistory(box, 'source', commitText(before) + commitText(after));
    const treeOf = async (...entries: string[][]) =>
      writeObject(
        box,
        'source',
        'tree',
        Buffer.concat(entries.flatMap(([start, id]) => [Buffer.from(`${start}\0`), Buffer.from(id, 'hex')])),
      );
    const dir = await treeOf(
      ['40000 empty', await treeOf()],
      ['100664 file', await box.git('source', 'rev-parse', 'main:dir/file')],
    );
    const odd = await box.git('source', 'commit-tree', '-pmain', '-modd', await treeOf(['040000 dir', dir]));
    await box.git('source', 'update-ref', 'refs/heads/odd', odd);
  });
  const api = apiClient(node.repo);
  const { files } = await api.get('compare', { patch: true });
  expect(
    files.map(({ path, status, patchOmitted, additions }) => [path, status, patchOmitted ?? additions]),
  ).toEqual([
    ['binary', 'modified', 'binary'],
    ['crlf', 'modified', 1],
    ['link', 'type-changed', 0],
    ['run', 'modified', 0],
    ['text', 'modified', 2],
    ['was-file', 'deleted', 0],
    ['was-file/now', 'added', 1],
  ]);
  for (const { path, patch } of files.filter((file) => file.additions > 0)) {
    const diff = (await box.gitBytes('source', ['diff-tree', '-p', 'main^', 'main', '--', path])).toString();
    expect(patch).toBe(diff.slice(diff.indexOf('@@')).replace(/^(@@.*@@).*/gm, '$1'));
  }
  expect((await api.get('compare', { path: 'was-file' })).files).toHaveLength(2);
  expect((await api.get('compare', { rev: 'odd', path: 'dir' })).files).toEqual([]);
  expect(ids((await api.get('log', { rev: 'odd', path: 'dir' })).commits)).toBe(
    await box.git('source', 'rev-list', 'odd', '--', 'dir'),
  );
  expect((await api.get('tree', { rev: 'odd:dir' })).entries.map(({ mode }) => mode)).toEqual([
    '040000',
    '100644',
  ]);
  const zip = await box.gitBytes('source', ['archive', '--format=zip', 'odd']);
  expect(readZip(await api.get('archive', { rev: 'odd', format: 'zip' }))).toEqual(readZip(zip));
});
