import { createHmac } from 'node:crypto';
import { expect, test } from 'vitest';
import { parseUpstream, PROTOCOLS } from '../../../server/mirror/address.ts';
import { rankNodes } from '../../../shared/identity/rendezvous.ts';
import { TestAgent } from '../../support/agent.ts';
import { noise } from '../../support/noise.ts';
import { sandbox } from '../../support/sandbox.ts';
import { HOSTED, plainHost } from '../../support/upstream.ts';
import { watchedNode } from '../../support/watched-node.ts';
import { hex, wireClient } from '../../support/wire-client.ts';
import { expectMirror } from '../node/fixtures.ts';

async function mirrored(intervalSeconds = 86_400, ...initFlags: string[]) {
  const box = sandbox();
  const [host, node] = [await plainHost(box, ...initFlags), await watchedNode(box)];
  const client = await wireClient(box, node.repo);
  const sync = async (upstream = host.url) =>
    (await client.ask({ mirror: { upstream, intervalSeconds } })).mirror;
  const { webhookSecret } = await sync();
  const reaches = (id?: string, ref = 'refs/heads/main') =>
    expect.poll(async () => (await client.refs())[ref]).toBe(id);
  return { box, host, node, client, sync, webhookSecret, reaches };
}

test.each(['sha1', 'sha256'])(
  'a %s mirror follows pushes, forced updates, deletions and HEAD, and keeps what was lost',
  async (format) => {
    const { box, host, node, client, sync } = await mirrored(86_400, `--object-format=${format}`);
    await host.push({ large: noise('large', 500_000) });
    await box.git('source', 'tag', '-am', 'release', 'v1');
    await host.push({ a: '1' }, 'main', 'v1', 'HEAD:refs/pull/1/head');
    await box.git('source', 'tag', '-d', 'v1');
    await box.git(HOSTED, 'update-ref', '-d', 'refs/pull/1/head');
    const lost = await host.push({ b: '2' }, 'HEAD:refs/heads/tópico');
    await sync();
    await expectMirror(box, node.repo, HOSTED);

    await client.ask({ protect: { add: ['refs/*'] } });
    await box.git('source', 'reset', '-q', '--hard', 'HEAD~2');
    await box.git(HOSTED, 'symbolic-ref', 'HEAD', 'refs/heads/trunk');
    await host.push({ c: '3' }, 'HEAD:refs/heads/trunk', ':main', ':v1', '+HEAD:tópico');
    await box.git(HOSTED, 'gc', '-q', '--prune=now');
    const stored = (await client.ask({ packs: {} })).packs.bytes;
    await sync();
    expect((await client.ask({ packs: {} })).packs.bytes - stored).toBeLessThan(1000);
    await expectMirror(box, node.repo, HOSTED);
    expect((await client.refs()).HEAD).toBe('refs/heads/trunk');

    await box.git(HOSTED, 'branch', '-D', 'tópico');
    await sync();
    const name = Buffer.from('refs/heads/tópico');
    const [deleted, forced, created] = (await client.ask({ history: { name } })).history.entries;
    expect([hex(deleted.newId), forced.forced, hex(created.newId), created.action]).toEqual([
      '',
      true,
      lost,
      'sync',
    ]);
    await expect(client.ask({ restore: { name, version: created.version } })).rejects.toThrow(
      `fetch ${lost} from the mirror`,
    );
    await box.git('.', 'clone', '-q', host.url, 'rescue');
    await box.git('rescue', 'fetch', '-q', node.repo, lost);
    await box.git('rescue', 'push', '-q', 'origin', `${lost}:${name}`);
    await sync();
    expect((await client.refs())[`${name}`]).toBe(lost);
  },
);

test("a mirror's first sync reports the bytes that it has received, as a field of its progress", async () => {
  const box = sandbox();
  const [host, node, agent] = [await plainHost(box), await watchedNode(box), new TestAgent(box)];
  await host.push({ large: noise('large', 2_500_000) });
  const { replies } = await (await wireClient(box, node.repo)).ask({ mirror: { upstream: host.url } });
  const counted = replies.filter(({ receivedBytes }) => receivedBytes);
  expect(counted.map(({ receivedBytes }) => receivedBytes >> 20)).toEqual([1, 2]);
  // An agent of the first release reads the count from the line.
  expect(counted[0].progress).toBe(`Receiving objects: ${counted[0].receivedBytes} bytes\r`);

  const reported = [];
  const params = { url: node.repo.replace(/\.git$/, '-2.git'), upstream: host.url };
  await (
    await agent.client()
  ).call('mirrorRepository', params, { onProgress: (each) => reported.push(each) });
  const receiving = reported.filter(({ phase }) => phase === 'Receiving objects');
  expect(receiving.map(({ bytes }) => bytes >> 20)).toEqual([1, 2]);
});

test('one node polls, an idle poll lists only branches and tags, and another node takes over', async () => {
  const { box, host, node, client, reaches } = await mirrored(1);
  const nodes = [node, await watchedNode(box)];
  await reaches(await host.push());
  await expect
    .poll(() => host.requests.splice(0).join(), { interval: 1200 })
    .toMatch(/^([^,]*version=2,?){4,}$/);

  const [first] = rankNodes((await client.ask({ nodes: {} })).nodes.nodes, '80000000');
  if (!first.answering) nodes.reverse();
  const polls = ({ calls }) => calls.filter(({ args }) => args[0]?.put?.[0]?.key.startsWith('syncs/')).length;
  for (const { calls } of nodes) calls.length = 0;
  await expect.poll(() => polls(nodes[0])).toBeGreaterThan(1);
  expect(polls(nodes[1])).toBe(0);
  await nodes[0].close();
  const id = await host.push();
  const survivor = await wireClient(box, nodes[1].repo);
  await expect.poll(async () => (await survivor.refs())['refs/heads/main']).toBe(id);
});

test("a webhook with the mirror's secret syncs at once, and no other does", async () => {
  const { host, node, webhookSecret, reaches } = await mirrored();
  const body = '{"ref":"refs/heads/main"}';
  const headersFor = (secret: string) => {
    const signature = createHmac('sha256', secret).update(body).digest('hex');
    return [
      { 'x-hub-signature-256': `sha256=${signature}` },
      { 'x-gitea-signature': signature },
      { 'x-gitlab-token': secret },
    ];
  };
  const post = async (headers, url = node.repo) =>
    (await fetch(`${url}/webhook`, { method: 'POST', headers, body })).status;
  host.requests.length = 0;
  for (const url of [node.repo, `${node.url}/team/none.git`])
    for (const headers of [{}, ...headersFor('wrong'), ...headersFor('')])
      expect(await post(headers, url)).toBe(403);
  expect(host.requests).toEqual([]);
  for (const headers of headersFor(webhookSecret)) {
    const id = await host.push();
    expect(await post(headers)).toBe(202);
    await reaches(id);
  }
});

test('a mirror changes no ref of its own, until it is stopped', async () => {
  const { box, host, node, client, sync } = await mirrored();
  const id = await box.commit('source', {});
  const local = `${node.url}/team/local.git`;
  await (await wireClient(box, local)).ask({ mirror: { upstream: box.path(HOSTED) } });
  const { stderr } = await box.tryGit('source', ['push', local, 'main']);
  expect(stderr).toContain(`this repository is a mirror of ${box.path(HOSTED)}; push there`);
  await expect(client.push([['refs/heads/x', '', id]])).rejects.toThrow(host.url);
  await expect(client.ask({ setHead: { branch: Buffer.from('refs/heads/main') } })).rejects.toThrow(host.url);
  expect((await client.ask({ refs: {} })).refs.upstream).toBe(host.url);

  await client.ask({ mirror: {} });
  await box.git('source', 'push', '-q', node.repo, 'main');
  await expect(sync()).rejects.toThrow('whose refs a mirror would overwrite');
  expect((await client.refs())['refs/heads/main']).toBe(id);
});

test('with its credentials expired a mirror serves on, says how old it is, and shows them nowhere', async () => {
  const box = sandbox();
  const [host, node, agent] = [await plainHost(box), await watchedNode(box), new TestAgent(box)];
  const secret = (host.password = 'p@ss:w%rd/1');
  const mirror = (input: string) =>
    box.tryGit('.', ['dht', 'repo', 'mirror', '--password-stdin', '--interval', '1', node.repo, host.url], {
      input,
    });
  expect((await mirror('wrong')).stderr).toContain('refuses the credentials');
  expect(await node.contents()).toEqual([]);
  const { stdout } = await mirror(`${secret}\n`);
  expect(stdout).toContain(`${node.repo}/webhook`);
  expect(await agent.dht('.', 'health', node.repo)).toMatch(
    `healthy, at version 2\n  mirror of ${host.url}: last in sync`,
  );

  host.password = 'new';
  await expect
    .poll(() => agent.dht('.', 'health', node.repo))
    .toMatch(/degraded.*\n.*was last in sync .*refuses the credentials/);
  const clone = await box.tryGit('.', ['clone', '--progress', node.repo, 'clone']);
  expect([clone.status, clone.stderr]).toEqual([
    0,
    expect.stringContaining('warning: this mirror was last in sync'),
  ]);
  const shown = JSON.stringify([
    stdout,
    clone.stderr,
    node.logged,
    node.audited,
    await agent.call('health', { url: node.repo }),
  ]);
  expect(shown).not.toMatch(/p@ss|p%40ss/);
  expect((await mirror('new')).stdout).toBe(stdout);
  expect(await agent.dht('.', 'health', node.repo)).toContain('healthy');
});

test('an upstream is read as git reads it, and cannot be an option, a helper or a password in the open', () => {
  const parse = (text: string) => parseUpstream(text, { protocols: PROTOCOLS });
  expect(parse('git@example.com:team/a.git')).toMatchObject({
    protocol: 'ssh',
    host: 'git@example.com',
    path: 'team/a.git',
  });
  expect(parse('ssh://[::1]:22/~me/a')).toMatchObject({ host: '::1', port: '22', path: '~me/a' });
  expect(parse('https://me:pw@example.com/a/').url).toBe('https://example.com/a');
  const refused = [
    '-oProxyCommand=x:a',
    'ssh://-x/a',
    'host:-a',
    'ext::sh -c x',
    'git://host/a',
    'me:pw@host:a',
    'ssh://me:pw@host/a',
    'https://host/a?token=pw',
    'host:a\nb',
    'relative',
  ];
  for (const text of refused)
    expect(() => parse(text), text).toThrow(/^the upstream is not a URL such as (?!.*pw)/);
});
