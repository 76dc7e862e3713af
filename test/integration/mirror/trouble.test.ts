// What a mirror does, and tells, when its upstream, its own node or one of its refs is in trouble.
import { readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { Keyring } from '../../../server/backend/keyring.ts';
import { parseUpstream, parseUpstreamPattern, PROTOCOLS } from '../../../server/mirror/address.ts';
import { encodePackets, FLUSH } from '../../../shared/protocol/pkt-line.ts';
import { TestAgent } from '../../support/agent.ts';
import { writeObject } from '../../support/git-objects.ts';
import { NodeProcess, startNodeProcess } from '../../support/node-process.ts';
import { commitOf, treeOf } from '../../support/packs.ts';
import { sandbox } from '../../support/sandbox.ts';
import { HOSTED, plainHost } from '../../support/upstream.ts';
import { watchedNode } from '../../support/watched-node.ts';
import { wireClient } from '../../support/wire-client.ts';
import { blobKeys } from '../housekeeping/fixtures.ts';

async function setUp(options = {}) {
  const box = sandbox();
  const [host, node, agent] = [await plainHost(box), await watchedNode(box, options), new TestAgent(box)];
  const client = await wireClient(box, node.repo);
  return {
    ...{ box, host, node, agent, client },
    sync: (intervalSeconds = 86_400, upstream = host.url) =>
      client.ask({ mirror: { upstream, intervalSeconds } }),
    metrics: async () =>
      (await (await fetch(`${node.url}/-/metrics`)).text()).match(/^git_dht_repository_problems.*/gm) ?? [],
    warnings: async () => (await agent.remote('work')).warnings?.map(({ kind }) => kind) ?? [],
  };
}

test('status, doctor, health, the log and the metrics agree on a stuck mirror, and the host stands in', async () => {
  const { box, host, node, agent, sync, metrics, warnings } = await setUp();
  await sync(1);
  await box.git('.', 'clone', '-q', host.url, 'work');
  await agent.dht('work', 'register', '--via', node.repo);
  host.intercept = ({ headers }, response) =>
    headers['user-agent'].includes('git-dht') && response.writeHead(403).end();
  await expect.poll(warnings).toEqual(['mirror']);
  for (const command of ['status', 'doctor', 'health'])
    expect((await agent.tryDht('work', command)).stdout, command).toMatch(
      /last in sync .*refuses the credentials/,
    );
  expect(await metrics()).toEqual(['git_dht_repository_problems{repository="team/project",kind="mirror"} 1']);
  expect(node.logged).toContainEqual(
    expect.objectContaining({ kind: 'mirror', problem: expect.stringContaining('refuses') }),
  );
  const id = await host.push({ a: '1' });
  await agent.dht('work', 'prefetch');
  await agent.reaches('work', id);

  host.intercept = undefined;
  await sync(1);
  await expect.poll(warnings).toEqual([]);
  expect([await metrics(), node.logged.at(-1).msg]).toEqual([[], "a repository's problem has ended"]);
});

test('failed maintenance and damage are told in the same places', async () => {
  const { box, node, agent, sync, metrics, warnings } = await setUp({ policy: { roundMs: 256 } });
  await sync();
  await box.git('.', 'clone', '-q', node.repo, 'work');
  await agent.dht('work', 'register');
  node.intercept['chunks.list'] = () => {
    throw new Error('the bucket has a quota');
  };
  await expect.poll(warnings).toEqual(['maintenance']);
  for (const command of ['status', 'doctor', 'health'])
    expect((await agent.tryDht('work', command)).stdout).toMatch(/aintenance has failed.*quota/);
  expect((await metrics()).join()).toContain('kind="maintenance"');
  delete node.intercept['chunks.list'];
  await expect.poll(warnings).toEqual([]);

  const chunk = (await blobKeys(node)).find((key) => key.endsWith('.chunk'));
  rmSync(box.path('node-data/chunks/blobs', chunk));
  await expect.poll(warnings).toContain('scrub');
  for (const command of ['status', 'doctor', 'health'])
    expect((await agent.tryDht('work', command)).stdout).toContain(chunk.slice(-20));
  expect((await metrics()).join()).toContain('kind="scrub"');
});

test('with its mirror down a clone is prefetched from the host, and then from the mirror again', async () => {
  const box = sandbox();
  const [host, node, agent] = [
    await plainHost(box),
    await startNodeProcess(box, '--mirror-protocols', 'http'),
    new TestAgent(box),
  ];
  const sync = () => agent.dht('.', 'repo', 'mirror', node.repo(), host.url);
  await sync();
  await agent.dht('.', 'clone', node.repo(), 'work');
  await expect.poll(() => agent.remote('work')).toMatchObject({ via: node.repo(), state: 'live' });
  const first = await host.push({ a: '1' });
  await node.stop('SIGKILL');
  await agent.reaches('work', first);
  await expect
    .poll(() => agent.remote('work'))
    .toMatchObject({ state: 'live', warnings: [{ kind: 'mirror-down' }] });

  await node.start();
  await agent.dht('work', 'resume');
  await expect.poll(async () => (await agent.remote('work')).warnings).toBeUndefined();
  const second = await host.push({ a: '2' });
  await sync();
  await agent.reaches('work', second);
  expect((await agent.call('explain', { path: box.path('work') })).exchange.url).toBe(node.repo());
});

test('the refs of a refused object are named, the others follow, and an admin can accept it', async () => {
  const { box, host, node, agent, client, sync, metrics } = await setUp();
  const blob = await box.git('source', 'rev-parse', 'main:README');
  const tree = await writeObject(box, 'source', 'tree', treeOf(['100644', 'f', blob], ['100644', 'f', blob]));
  const old = await writeObject(box, 'source', 'commit', commitOf(tree));
  await host.push({}, 'main', `${old}:refs/heads/old-import`, `${old}:refs/tags/v0`);
  for (const name of ['a', 'b', 'z']) await host.push({ name }, `HEAD:refs/heads/${name}`);

  const { status, stdout, stderr } = await agent.tryDht(
    '.',
    'repo',
    'mirror',
    node.repo,
    host.url,
    '--interval',
    '1',
  );
  expect([status, stdout]).toEqual([1, expect.stringContaining('Secret: ')]);
  expect(stderr).toMatch(new RegExp(`refs/heads/old-import.* cannot follow .*repo accept URL ${tree}`));
  expect(stderr).toContain('refs/tags/v0');
  expect(Object.keys(await client.refs())).toEqual([
    'HEAD',
    ...['a', 'b', 'main', 'z'].map((name) => `refs/heads/${name}`),
  ]);
  expect((await metrics()).join()).toContain('kind="mirror-refs"');

  // A later sync makes one download, and does not search again.
  host.requests.length = 0;
  const id = await host.push({ later: '1' });
  await expect.poll(async () => (await client.refs())['refs/heads/main']).toBe(id);
  expect(host.requests.filter((request) => /^POST \S+$/.test(request))).toHaveLength(1);
  expect(await agent.dht('.', 'health', node.repo)).toMatch(/degraded[^]*old-import/);
  await expect(sync()).rejects.toMatchObject({ reason: 'mirror-refs-refused' });

  expect((await agent.tryDht('.', 'repo', 'accept', node.repo, tree.slice(0, 8))).stderr).toContain(
    'not a full object id',
  );
  expect(await agent.dht('.', 'repo', 'accept', node.repo, tree)).toBe(tree);
  expect([(await client.refs())['refs/heads/old-import'], await metrics()]).toEqual([old, []]);
  await agent.dht('.', 'repo', 'accept', '--remove', node.repo, tree);
  await client.ask({ repack: {} });
  expect((await client.ask({ scrub: {} })).scrub.problems).toEqual([]);
  await agent.dht('.', 'clone', node.repo, 'work');
  expect(await box.git('work', 'rev-parse', 'origin/old-import')).toBe(old);
});

test("a mirror obeys Retry-After for its polls, its webhooks and the host's other mirrors", async () => {
  const { box, host, node, client, sync } = await setUp();
  const { mirror } = await sync(1);
  await (
    await wireClient(box, `${node.url}/team/other.git`)
  ).ask({ mirror: { upstream: host.url, intervalSeconds: 1 } });
  const [start, asked] = [Date.now(), [] as number[]];
  host.intercept = (_, response) => {
    asked.push(Date.now());
    return asked.at(-1)! - asked[0] < 3900 && response.writeHead(429, { 'retry-after': '4' }).end();
  };
  await expect.poll(() => asked.length).toBeGreaterThan(0);
  await expect.poll(async () => (await fetch(`${node.url}/-/metrics`)).text()).toContain('kind="mirror"');
  const id = await host.push({ a: '1' });
  await fetch(`${node.repo}/webhook`, {
    method: 'POST',
    headers: { 'x-gitlab-token': mirror.webhookSecret },
  });
  await expect.poll(async () => (await client.refs())['refs/heads/main']).toBe(id);
  // The other mirror may have been asking at the same moment.
  expect(asked.filter((time) => time > start && time - asked[0] < 3900).length).toBeLessThanOrEqual(2);
});

test("a host that insists on multi_ack is mirrored, and a host's explanation is shown as text", async () => {
  const { box, host, sync, client } = await setUp();
  const id = await box.git('source', 'rev-parse', 'main');
  const type = (kind: string) => ({ 'content-type': `application/x-git-upload-pack-${kind}` });
  let offered = 'multi_ack side-band-64k';
  host.intercept = async (request, response) => {
    if (request.method === 'GET')
      return response
        .writeHead(200, type('advertisement'))
        .end(encodePackets(['# service=git-upload-pack', FLUSH, `${id} refs/heads/main\0${offered}`, FLUSH]));
    const input = Buffer.concat(await request.toArray());
    if (!input.includes('multi_ack'))
      return response
        .writeHead(400, { 'content-type': 'text/plain' })
        .end('TF401041: Clients must\r\nsupport \x1b[2Jmulti-ack.');
    response
      .writeHead(200, type('result'))
      .end(await box.gitBytes(HOSTED, ['upload-pack', '--stateless-rpc', '.'], { input }));
  };
  offered = 'side-band-64k';
  await expect(sync()).rejects.toThrow(
    /status 400 \("TF401041: Clients must support \\u001b\[2Jmulti-ack\."\)/,
  );
  offered = 'multi_ack side-band-64k';
  await sync();
  expect((await client.refs())['refs/heads/main']).toBe(id);
});

test("the upstream's user name is the URL's or the one given, and Bitbucket's is asked for", async () => {
  const { box, host, node } = await setUp();
  host.intercept = ({ headers }, response) =>
    headers.authorization !== `Basic ${btoa('x-token-auth:secret')}` && response.writeHead(401).end();
  const mirror = (upstream: string, ...flags: string[]) =>
    box.tryGit('.', ['dht', 'repo', 'mirror', node.repo, upstream, '--password-stdin', ...flags], {
      input: 'secret\n',
    });
  expect((await mirror(host.url)).stderr).toContain('give --user');
  expect((await mirror(host.url, '--user', 'x-token-auth')).status).toBe(0);
  expect((await mirror(host.url.replace('//', '//x-token-auth@'))).status).toBe(0);
  expect((await mirror('https://bitbucket.invalid/team/project.git')).stderr).toContain(
    'give --user: Bitbucket',
  );
});

test.each([
  ['https://host/team/*', 'https://me:secret@HOST/team/a.git', true],
  ['https://host/team/*', 'https://host/team2/a.git', false],
  ['https://host/team/*', 'https://host/team/../other/a.git', false],
  ['https://host/team/*', 'https://host/team/..%2fother/a.git', false],
  ['https://host/team/*', 'https://host:8443/team/a.git', false],
  ['https://host/team/*', 'http://host/team/a.git', false],
  ['https://host/team/a.git', 'https://host/team/a/', true],
  ['https://host', 'https://host/any/thing', true],
  ['https://host', 'https://host.example.com/a', false],
  ['https://*.example.com/*', 'https://git.example.com/a', true],
  ['https://*.example.com/*', 'https://other/.example.com/a', false],
  ['git@host:team/*', 'ssh://git@host/team/a.git', true],
  ['git@host:team/*', 'git@host:team/../other/a.git', false],
  ['git@host:team/*', 'root@host:team/a.git', false],
  ['git@host:', 'git@host:any/thing', true],
  ['/srv/git/*', 'file:///srv/git/a.git', true],
  ['/srv/git/*', '/srv/git/../../home/a', false],
])('with the upstreams %s, %s is allowed: %s', (pattern, upstream, allowed) => {
  const parse = () =>
    parseUpstream(upstream, { protocols: PROTOCOLS, patterns: [parseUpstreamPattern(pattern)] });
  if (allowed) expect(parse).not.toThrow();
  else expect(parse).toThrow('--mirror-upstreams');
});

test('the list of upstreams also holds for a redirect, and for a mirror that exists', async () => {
  const { box, host, node, sync } = await setUp();
  await sync(1);
  await node.close();
  const listed = host.url.replace('project', 'listed');
  const strict = await watchedNode(box, { mirrorUpstreams: [parseUpstreamPattern(listed)] });
  const client = await wireClient(box, strict.repo);
  await expect
    .poll(async () => (await client.ask({ health: {} })).health.mirror.problem)
    .toContain('--mirror-upstreams');
  host.requests.length = 0;
  host.intercept = ({ url }, response) =>
    response.writeHead(301, { location: url.replace('listed', 'project') }).end();
  await expect(client.ask({ mirror: { upstream: listed } })).rejects.toMatchObject({
    reason: 'upstream-not-allowed',
  });
  expect(host.requests).toEqual([expect.stringContaining('/listed.git/')]);
});

test("with keys, a mirror's password and secret are encrypted: new ones, old ones and those in a backup", async () => {
  const { box, host, node, sync } = await setUp();
  host.password = 'the-password';
  const { mirror } = await sync(1, host.url.replace('//', '//me:the-password@'));
  const holdsSecrets = (bytes: Buffer) =>
    bytes.includes(host.password) || bytes.includes(mirror.webhookSecret);
  const record = async () => (await node.folder.meta.get('mirrors/80000000')).value;
  expect(holdsSecrets(await record())).toBe(true);

  writeFileSync(box.path('keys'), '1a'.repeat(32));
  const copy = () =>
    box.run('.', 'git-dht-node', ['copy', '--data', 'node-data', '--to-data', 'backup', '--to-keys', 'keys']);
  // The second copy resumes the first.
  expect([(await copy()).status, (await copy()).status]).toEqual([0, 0]);
  for (const file of readdirSync(box.path('backup/meta')))
    expect(holdsSecrets(readFileSync(box.path('backup/meta', file)))).toBe(false);

  await node.close();
  const upgraded = await watchedNode(box, { keyring: new Keyring([Buffer.alloc(32, 7)]) });
  expect(holdsSecrets(await record())).toBe(false);
  const restored = await new NodeProcess(box, box.path('backup'), [
    '--keys',
    box.path('keys'),
    '--mirror-protocols',
    'http',
  ]).start();
  const id = await host.push({ a: '1' });
  for (const url of [upgraded.repo, restored.repo()])
    await expect.poll(() => box.git('.', 'ls-remote', url, 'main')).toContain(id);
  await (
    await wireClient(box, upgraded.repo)
  ).ask({ mirror: { upstream: host.url.replace('//', '//me:the-password@') } });
  expect(holdsSecrets(await record())).toBe(false);
});
