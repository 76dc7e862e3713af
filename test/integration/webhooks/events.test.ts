// What an event says, with stock git as the oracle, and GitHub's own schema and signature check.
import { verify } from '@octokit/webhooks-methods';
import Ajv from 'ajv';
import { createHmac } from 'node:crypto';
import { createRequire } from 'node:module';
import { expect, test } from 'vitest';
import { gitPack } from '../../support/packs.ts';
import { sandbox } from '../../support/sandbox.ts';
import { watchedNode } from '../../support/watched-node.ts';
import { wireClient } from '../../support/wire-client.ts';
import { hooked, hooksOf, OPTIONS, SECRET, startReceiver } from './fixtures.ts';

const { definitions } = createRequire(import.meta.url)('@octokit/webhooks-schemas');
const formats = {
  uri: (text) => URL.canParse(text),
  'uri-template': (text) => URL.canParse(text),
  'date-time': /^\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d(Z|[+-]\d\d:\d\d)$/,
};
const used = [
  'push$event',
  'commit',
  'committer',
  'repository',
  'user',
  'license',
  'organization',
  'installation-lite',
];
const validate = new Ajv({ strict: false, formats }).compile({
  definitions: Object.fromEntries(used.map((name) => [name, definitions[name]])),
  $ref: '#/definitions/push$event',
});

async function expectGitHubShape({ body, event, headers }) {
  expect(validate(event) || validate.errors).toBe(true);
  expect(await verify(SECRET, body, headers['x-hub-signature-256'])).toBe(true);
  expect(headers).toMatchObject({
    'content-type': 'application/json',
    'x-github-event': 'push',
    'x-github-delivery': expect.stringMatching(/^[\da-f]{8}(-[\da-f]{4}){3}-[\da-f]{12}$/),
    'x-hub-signature': `sha1=${createHmac('sha1', SECRET).update(body).digest('hex')}`,
  });
}

async function gitsView(box, id) {
  const format = '--format=%T%x00%cI%x00%an%x00%ae%x00%cn%x00%ce%x00%B%x00';
  const shown = await box.git(
    'a',
    'show',
    '-z',
    '--name-status',
    '--no-renames',
    '--diff-merges=first-parent',
    format,
    id,
  );
  const [tree_id, timestamp, name, email, committerName, committerEmail, message, ...rest] =
    shown.split('\0');
  const changes = rest.filter((word) => word.trim());
  const paths = (status) => changes.filter((_, at) => at % 2 && status.includes(changes[at - 1].trim()));
  return {
    ...{ id, tree_id, message: message.trimEnd(), timestamp: timestamp.replace('+00:00', 'Z') },
    ...{ author: { name, email }, committer: { name: committerName, email: committerEmail } },
    ...{ added: paths('A'), removed: paths('D'), modified: paths('MT') },
  };
}

test.each(['sha1', 'sha256'])(
  'each kind of update gives an event that agrees with git, in %s',
  async (objectFormat) => {
    const box = sandbox();
    const node = await watchedNode(box, {
      ...OPTIONS,
      publicUrl: 'https://git.test/git',
      sshUrl: 'ssh://git@git.test:2222',
    });
    const [client, receiver] = [await wireClient(box, node.repo), await startReceiver(box)];
    await client.ask({ create: { objectFormat } });
    await hooksOf(client).add(receiver.url);
    const git = (...args) => box.git('a', ...args);
    const push = (...refspecs) => git('push', '-q', node.repo, ...refspecs);
    await box.git('.', 'init', '-q', `--object-format=${objectFormat}`, 'a');
    box.env.GIT_COMMITTER_DATE = '1700000000 -0330';

    const root = await box.commit(
      'a',
      { 'dir/sub/file': '1', 'dir/ü "quoted"': '1', swapped: '1', script: '1' },
      'Root\n\nA body ✓',
    );
    await push('main');
    await git('checkout', '-qb', 'topic');
    await git('rm', '-qr', 'swapped', 'dir/sub');
    await git('update-index', '--chmod=+x', 'script');
    await git('checkout', 'script');
    const topic = await box.commit('a', { 'swapped/inner': '2', 'dir/sub': '2' });
    await git('checkout', '-q', 'main');
    const message = Buffer.from('Caf\xe9', 'latin1');
    await box.gitBytes(
      'a',
      ['-c', 'i18n.commitEncoding=ISO-8859-1', 'commit', '-q', '--allow-empty', '-F-'],
      { input: message },
    );
    const latin = await git('rev-parse', 'HEAD');
    await push('topic');
    await push('main');
    await git('merge', '-q', '--no-edit', 'topic');
    const merge = await git('rev-parse', 'HEAD');
    await push('main');
    await push('main:topic');
    await git('tag', '-am', 'A release', 'v1');
    await push('v1', `${root}^{tree}:refs/tags/tree`);
    await push(`+${root}:refs/heads/main`, ':topic');
    await client.ask({ restore: { name: Buffer.from('refs/heads/topic'), version: 3 } });

    const zero = root.replace(/./g, '0');
    const [tag, tree] = (await git('rev-parse', 'v1', `${root}^{tree}`)).split('\n');
    const events = await receiver.events(10);
    const summary = ({ ref, before, after, forced, commits, head_commit: head }) => [
      ref,
      before,
      after,
      forced,
      commits.map(({ id }) => id),
      head?.id,
    ];
    expect(events.map(summary)).toEqual([
      ['refs/heads/main', zero, root, false, [root], root],
      ['refs/heads/topic', zero, topic, false, [topic], topic],
      ['refs/heads/main', root, latin, false, [latin], latin],
      ['refs/heads/main', latin, merge, false, [topic, merge], merge],
      ['refs/heads/topic', topic, merge, false, [latin, merge], merge],
      ['refs/tags/tree', zero, tree, false, [], undefined],
      ['refs/tags/v1', zero, tag, false, [], merge],
      ['refs/heads/main', merge, root, true, [], root],
      ['refs/heads/topic', merge, zero, false, [], undefined],
      ['refs/heads/topic', zero, topic, false, [topic], topic],
    ]);
    expect([3, 4].map((at) => events[at].commits.map(({ distinct }) => distinct))).toEqual([
      [true, true],
      [false, false],
    ]);
    for (const event of events)
      expect(event).toMatchObject({ created: event.before === zero, deleted: event.after === zero });
    for (const { head_commit: head } of events.slice(0, 4))
      expect(head).toMatchObject(await gitsView(box, head.id));
    expect(events[1].head_commit).toMatchObject({
      modified: ['script'],
      removed: ['dir/sub/file', 'swapped'],
    });
    expect(events[0].repository).toMatchObject({
      ...{
        id: 1,
        name: 'project',
        full_name: 'team/project',
        owner: { login: 'team' },
        default_branch: 'main',
      },
      clone_url: 'https://git.test/git/team/project.git',
      ssh_url: 'ssh://git@git.test:2222/team/project.git',
    });
    for (const request of receiver.requests) await expectGitHubShape(request);
    expect(new Set(receiver.requests.map(({ headers }) => headers['x-github-delivery'])).size).toBe(10);
    expect(receiver.requests.filter(({ headers }) => headers['git-dht-truncated'])).toEqual([]);
  },
);

test('an event stays below 1 MiB, keeps the newest commits, and says that it was cut', async () => {
  const { box, node, receiver } = await hooked();
  const commit = (branch, message, files = '') =>
    `commit refs/heads/${branch}\ncommitter ${'N'.repeat(300)} <> 99999999999999 +9999\ndata ${Buffer.byteLength(message)}\n${message}\n${files}`;
  const files = Array.from({ length: 3000 }, (_, at) => `M 644 :1 "${'\\001'.repeat(100)}/${at}"\n`).join('');
  const stream = [
    'blob\nmark :1\ndata 0\n',
    ...Array.from({ length: 300 }, (_, at) => commit('long', String(at))),
    ...Array.from({ length: 5 }, (_, at) => commit('wide', '\x01'.repeat(30_000), at === 4 ? files : '')),
  ];
  await box.gitBytes('a', ['fast-import', '--quiet', '--date-format=raw-permissive'], {
    input: stream.join(''),
  });
  await box.git('a', 'push', '-q', node.repo, 'long', 'wide');
  const [long, wide] = await receiver.events(2);
  expect(long.commits.map(({ id }) => id)).toEqual(
    (await box.git('a', 'rev-list', '--reverse', '-200', 'long')).split('\n'),
  );
  expect(wide.head_commit.id).toBe(await box.git('a', 'rev-parse', 'wide'));
  expect(wide.head_commit.added.length).toBeGreaterThan(300);
  for (const request of receiver.requests) {
    await expectGitHubShape(request);
    expect(request.headers['git-dht-truncated']).toBe('true');
    expect(Buffer.byteLength(request.body)).toBeLessThan(2 ** 20);
  }
});

test('an update of an old branch has its commits, however far the default branch is ahead', async () => {
  const { box, client, first, receiver } = await hooked();
  const commit = (time) => `commit refs/heads/ahead\ncommitter A <a@example.com> ${time} +0000\ndata 0\n`;
  const input = Array.from({ length: 20_010 }, (_, at) => commit(1_000_000_000 + at)).join('');
  await box.gitBytes('a', ['fast-import', '--quiet'], { input });
  const [ahead, older, old] = (await box.git('a', 'rev-parse', 'ahead', 'ahead~20009', 'ahead~20008')).split(
    '\n',
  );
  await client.push(
    [
      ['refs/heads/main', first, ahead],
      ['refs/heads/old', '', older],
    ],
    await gitPack(box, 'a', 'ahead'),
  );
  await client.push([['refs/heads/old', older, old]]);
  expect((await receiver.events(3))[2].commits).toMatchObject([{ id: old }]);
  expect(receiver.requests[2].headers['git-dht-truncated']).toBeUndefined();
});
