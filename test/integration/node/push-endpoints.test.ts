import { verify } from '@octokit/webhooks-methods';
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { readFileSync, writeFileSync } from 'node:fs';
import { createServer, type ServerResponse } from 'node:http';
import type { AddressInfo } from 'node:net';
import { text } from 'node:stream/consumers';
import pino from 'pino';
import { expect, test, vi } from 'vitest';
import { openDataFolder } from '../../../server/backend/data-folder.ts';
import { Keyring } from '../../../server/backend/keyring.ts';
import { CheckRecords } from '../../../server/hooks/check-records.ts';
import { parseHookHost } from '../../../server/hooks/hook-hosts.ts';
import { DEFAULT_POLICY } from '../../../server/maintenance/policy.ts';
import { DeletedRepositoryCleaner, Sweeper } from '../../../server/maintenance/sweep.ts';
import { Pins } from '../../../server/repository/repository.ts';
import { createToken } from '../../../server/service/access/tokens.ts';
import { copyInstallation } from '../../../server/service/copy.ts';
import { encodePackets, FLUSH } from '../../../shared/protocol/pkt-line.ts';
import { TestAgent } from '../../support/agent.ts';
import { noise } from '../../support/noise.ts';
import { gitPack } from '../../support/packs.ts';
import { watchedNode } from '../../support/watched-node.ts';
import { raw, wireClient } from '../../support/wire-client.ts';
import { expectSound, isStored } from '../housekeeping/fixtures.ts';
import { metric, published } from './fixtures.ts';

const containing = (part: string) => expect.stringContaining(part);
const hookHosts = [parseHookHost('127.0.0.1')];
const ZERO = '0'.repeat(40);

/** A repository with one check, whose endpoint has a password. `endpoint.answer` gives the JSON, or writes the response. */
async function checked(options = {}) {
  const setup = await published({ hookHosts, ...options });
  const { box, node, client } = setup;
  const endpoint = {
    requests: [],
    answer: (): unknown => ({ accept: true }),
  };
  const server = createServer(async (request, response) => {
    const sent = await text(request);
    endpoint.requests.push({ ...JSON.parse(sent), sent, path: request.url, headers: request.headers });
    const answer = await endpoint.answer(endpoint.requests.at(-1), response);
    if (answer && answer !== response) response.end(JSON.stringify(answer));
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  box.defer(() => server.close().closeAllConnections());
  const origin = `http://127.0.0.1:${(server.address() as AddressInfo).port}`;
  const url = `${origin.replace('//', '//user:hunter2@')}/check?key=hunter2`;
  const add = async (more = {}) =>
    (await client.ask({ pushRules: { addCheck: { endpoint: url, rootUrl: node.url, ...more } } })).pushRules;
  const { secret, checkId } = await add();

  /** Makes the next request wait. Resolves to its body, and a function that answers it. */
  const holdNext = () =>
    new Promise(
      (reached) => (endpoint.answer = (body) => new Promise((answer) => reached({ ...body, answer }))),
    );
  return { ...setup, endpoint, server, origin, url, add, secret, checkId, holdNext };
}

async function keysOf({ meta }, prefix: string) {
  const keys = [];
  for await (const { key } of meta.scan(prefix)) keys.push(key);
  return keys;
}

test('git and the agent send the options, and show the message and the reasons as text', async () => {
  const { box, node, endpoint, secret, checkId, first } = await checked();
  new TestAgent(box);
  const message = 'grüße\r\n\x1b[2Jsecond\tline\n';
  // Git would take these words for success.
  endpoint.answer = () => ({
    accept: true,
    message,
    refuse: [{ ref: 'refs/heads/no', reason: 'up to date' }],
  });
  let oldId = first;
  for (const command of [
    ['push', 'origin'],
    ['push', `dht::${node.repo}`],
    ['dht', 'push', 'origin'],
  ]) {
    const newId = await box.commit('a', { file: command.join() });
    const { status, stderr } = await box.tryGit('a', [
      ...command,
      '-o',
      'für=1 "2"',
      '-o',
      '',
      'main',
      'main:no',
    ]);
    expect(status).toBe(1);
    expect(stderr).toMatch(/^remote: grüße *\nremote: \\u001b\[2Jsecond {4}line *\n/m);
    expect(stderr).toContain('[remote rejected] main -> no (refused by a push check: up to date)');
    const { sent, headers } = endpoint.requests.at(-1);
    expect(JSON.parse(sent)).toEqual({
      version: 1,
      check: checkId,
      time: expect.stringMatching(/Z$/),
      timeoutSeconds: 30,
      action: 'push',
      repository: {
        name: 'team/project',
        url: node.repo,
        objectFormat: 'sha1',
        defaultBranch: 'refs/heads/main',
      },
      pusher: null,
      updates: [
        { ref: 'refs/heads/main', oldId, newId, created: false, deleted: false, forced: false },
        { ref: 'refs/heads/no', oldId: ZERO, newId, created: true, deleted: false, forced: false },
      ],
      atomic: false,
      options: ['für=1 "2"', ''],
      token: expect.stringMatching(/^gdhp_/),
    });
    expect(await verify(secret, sent, headers['x-hub-signature-256'])).toBe(true);
    expect(headers.authorization).toBe(`Basic ${btoa('user:hunter2')}`);
    oldId = newId;
  }
  const pushes = node.audited.filter(({ checks }) => checks);
  expect(pushes).toMatchObject(
    ['receivePack', 'push', 'push'].map((operation) => ({
      operation,
      checks: [{ id: checkId, outcome: 'refused' }],
    })),
  );
  expect(await metric(node, 'git_dht_push_checks_total{outcome="refused"}')).toBe(3);
});

test('an endpoint hears only of updates that are going ahead, restores too, and an atomic push stays atomic', async () => {
  const { box, client, endpoint, add, origin, first } = await checked();
  const second = await box.commit('a', { other: 'x' });
  await box.git('a', 'push', '-q', 'origin', 'main', 'main:a', 'main:b', 'main:c', 'main:d');
  await client.ask({ protect: { add: ['refs/heads/a'] } });
  await add({ endpoint: `${origin}/second` });
  const heard = () =>
    endpoint.requests.splice(0).map(({ updates }) => updates.map(({ ref }) => ref.slice(11)));
  const updates = [
    ['a', second, ''],
    ['b', second, ''],
    ['c', second, first],
    ['d', second, second],
    ['main', first, second],
  ].map(([name, from, to]) => [`refs/heads/${name}`, from, to]);
  endpoint.answer = ({ path }) => ({
    accept: true,
    refuse: path === '/second' ? null : [{ ref: 'refs/heads/b' }],
  });
  heard();
  const refs = await client.refs();
  await client.push(updates, undefined, { atomic: true });
  expect(heard()).toEqual([]);
  expect(await client.push(updates.slice(1, 3), undefined, { atomic: true })).toEqual([
    'refused by a push check',
    containing('atomic'),
  ]);
  expect(endpoint.requests).toMatchObject([{ atomic: true, updates: [{ deleted: true }, { forced: true }] }]);
  expect([heard(), await client.refs()]).toEqual([[['b', 'c']], refs]);
  expect(await client.push(updates)).toEqual([
    containing('protected'),
    'refused by a push check',
    '',
    '',
    containing('moved'),
  ]);
  expect(heard()).toEqual([['b', 'c'], ['c']]);

  endpoint.answer = () => ({ accept: false, message: 'Frozen\nAsk on Monday.' });
  const restore = { name: Buffer.from('refs/heads/c'), version: 2, expectedId: raw(first) };
  await expect(client.ask({ restore })).rejects.toThrow(
    'not restored: refused by a push check: Frozen\nAsk on Monday.',
  );
  expect(endpoint.requests).toMatchObject([
    { action: 'restore', updates: [{ oldId: first, newId: second }] },
  ]);

  endpoint.answer = () => ({ accept: false, message: `${'x'.repeat(5000)}\n${'line\n'.repeat(5000)}` });
  const { push } = await client.ask({
    push: { updates: [{ name: Buffer.from('refs/heads/e'), newId: raw(first) }] },
  });
  expect([push.notes.length, push.results[0].refusal.length < 400]).toEqual([101, true]);
});

test('whatever is no verdict refuses the push, changes nothing and shows no secret', async () => {
  const { box, node, client, endpoint, server, origin, add, secret, first } = await checked();
  const second = await box.commit('a', { other: 'x' });
  const pack = await gitPack(box, 'a', second, `^${first}`);
  const push = () => client.push([['refs/heads/main', first, second]], pack);
  const accepting = JSON.stringify({ accept: true });
  const before = await node.contents();
  const shown = [];
  for (const [answer, problem] of [
    [(_, response) => response.writeHead(500).end(accepting), 'the HTTP status 500'],
    [(_, response) => response.writeHead(307, { location: origin }).end(), 'the HTTP status 307'],
    [(_, response) => response.end(), 'is not a JSON object'],
    [(_, response) => response.end('<html>hunter2'), 'is not a JSON object'],
    [(_, response) => response.end(accepting.padEnd(2 ** 20 + 1)), 'is longer than'],
    [(_, response) => response.destroy(), `the request to ${origin} failed`],
    [() => ({}), 'lacks the field "accept"'],
    [() => ({ accept: 'false' }), 'a wrong type in the field "accept"'],
    [() => ({ accept: true, refused: [] }), 'has the field "refused"'],
    [() => ({ accept: true, refuse: [{ ref: 'main' }] }), 'not among the updates'],
  ]) {
    endpoint.answer = answer;
    shown.push(...(await push()));
    expect(shown.at(-1)).toContain(problem);
  }
  expect(await node.contents()).toEqual(before);
  expect(await add({ timeoutSeconds: 1 })).toMatchObject({
    secret: '',
    checks: [{ endpoint: `${origin}/check?...` }],
  });
  endpoint.answer = (_, response) => response.writeHead(200).write('{"accept":') && response;
  expect(await push()).toEqual([containing('timed out after 1 s')]);
  await add({ timeoutSeconds: 30 });
  server.close().closeAllConnections();
  shown.push(...(await push()));
  expect(shown.at(-1)).toContain('ECONNREFUSED');
  expect(await isStored(client, second)).toBe(false);
  expect(await metric(node, 'git_dht_push_checks_total{outcome="failed"}')).toBe(12);
  const listed = await client.ask({ pushRules: {} });
  expect(JSON.stringify([shown, listed, node.logged, node.audited])).not.toMatch(
    new RegExp(`hunter2|gdhp_|${secret}`),
  );
});

test.each([
  ['a small pack without tokens', 100, false],
  ['a large pack with tokens', 400_000, true],
])("only the push's token reads %s, on any node, and only until the answer", async (_, bytes, hasTokens) => {
  const { box, node, client, holdNext, first } = await checked();
  const dismissed = hasTokens && once(client.socket, 'close');
  const admin = hasTokens
    ? await createToken(node.folder.meta, { name: 'Ann', grants: ['admin:*'], expires: 0 })
    : '';
  await dismissed;
  const other = await watchedNode(box);
  const [pusher, stranger] = [
    await wireClient(box, node.repo, admin),
    await wireClient(box, other.repo, admin),
  ];
  const content = noise('content', bytes);
  const second = await box.commit('a', { content });
  const before = await node.contents();
  const held = holdNext();
  const pushing = pusher.push(
    [['refs/heads/main', first, second]],
    await gitPack(box, 'a', second, `^${first}`),
  );
  const { token, answer, pusher: told } = await held;
  expect(told).toEqual(hasTokens ? { name: 'Ann', kind: 'token', id: admin.slice(5, 17) } : null);

  await box.git('.', 'init', '-q', '--bare', 'endpoint');
  const gitFetch = (secret: string) =>
    box.tryGit('endpoint', [
      '-c',
      `http.extraHeader=Authorization: Bearer ${secret}`,
      'fetch',
      other.repo,
      second,
    ]);
  expect((await gitFetch(token.replace(/.$/, (digit) => (digit === '0' ? '1' : '0')))).status).toBe(128);
  expect((await gitFetch(token)).status).toBe(0);
  expect(content.equals(await box.gitBytes('endpoint', ['show', `${second}:content`]))).toBe(true);
  const readFile = (secret: string) =>
    fetch(`${other.repo}/api/v1/raw?rev=${second}&path=content`, {
      headers: secret ? { authorization: `Bearer ${secret}` } : {},
    });
  const file = await readFile(token);
  expect(Buffer.from(await file.arrayBuffer()).equals(content)).toBe(true);
  expect(file.headers.get('cache-control')).toContain('private');
  expect((await readFile(admin)).status).toBe(404);
  const reader = await wireClient(box, other.repo, token);
  expect((await reader.fetch([second], [first])).fetch.objects).toBe(3);
  expect(await reader.refs()).toHaveProperty(['refs/heads/main'], first);
  await expect(reader.push([['refs/heads/x', '', second]])).rejects.toMatchObject({ code: 'FORBIDDEN' });
  const elsewhere = await wireClient(box, `${other.url}/team/other.git`, token);
  await expect(elsewhere.refs()).rejects.toMatchObject({ code: 'FORBIDDEN' });
  for (const each of [pusher, stranger])
    await expect(each.fetch([second], [first])).rejects.toMatchObject({ code: 'MISSING_OBJECT' });

  const cut = once(reader.socket, 'close');
  answer({ accept: false });
  expect(await pushing).toEqual(['refused by a push check']);
  await cut;
  await expect(wireClient(box, other.repo, token)).rejects.toThrow('401');
  expect(await isStored(stranger, second)).toBe(false);
  expect(await node.contents()).toEqual(before);
});

test('pushes that wait side by side are answered from their own packs, and a sweep waits for them', async () => {
  const { box, node, client, holdNext, first } = await checked({ policy: { graceMs: 0 } });
  const waiting = [];
  for (const name of ['one', 'two']) {
    await box.git('a', 'checkout', '-q', '--detach', first);
    const id = await box.commit('a', { [name]: name });
    const held = holdNext();
    const pushing = client.push([[`refs/heads/${name}`, '', id]], await gitPack(box, 'a', id, `^${first}`));
    waiting.push({ id, pushing, ...(await held) });
  }
  const sweep = client.calls.open({ gc: {} })[Symbol.asyncIterator]();
  while (!(await sweep.next()).value.reply.progress.startsWith('Waiting for the requests'));

  // The two commits have the same position, so a cache that confused the pushes would give one the other's pack.
  const packs = [];
  for (const [at, { id, token }] of waiting.entries()) {
    const reader = await wireClient(box, node.repo, token);
    packs.push((await reader.fetch([id], [first])).data);
    expect(await isStored(reader, waiting[1 - at].id)).toBe(false);
  }
  expect(packs[0]).not.toEqual(packs[1]);
  for (const { answer, pushing } of waiting) {
    answer({ accept: true });
    expect(await pushing).toEqual(['']);
  }
  while (!(await sweep.next()).done);
  await expectSound(client);
});

test('a waiting push gets keepalives, and if its client leaves, the request and the token end', async () => {
  const { box, node, endpoint, first } = await checked();
  const second = await box.commit('a', { other: 'x' });
  const commands = encodePackets([`${first} ${second} refs/heads/main\0report-status side-band-64k`, FLUSH]);
  const body = Buffer.concat([commands, await gitPack(box, 'a', second, `^${first}`)]);
  const before = await node.contents();
  const asked = new Promise<ServerResponse>(
    (resolve) => (endpoint.answer = (_, response) => resolve(response)),
  );
  vi.useFakeTimers({ toFake: ['setInterval', 'clearInterval'] });
  box.defer(() => vi.useRealTimers());
  const headers = { 'content-type': 'application/x-git-receive-pack-request' };
  const pushing = fetch(`${node.repo}/git-receive-pack`, { method: 'POST', headers, body });
  const abandoned = once(await asked, 'close');
  vi.advanceTimersByTime(5000);
  vi.useRealTimers();
  const output = (await pushing).body!.getReader();
  expect(Buffer.from((await output.read()).value).toString()).toBe('0005\x01');
  await output.cancel();
  await abandoned;
  await expect.poll(() => node.contents()).toEqual(before);
});

test('checks are encrypted, follow a rename and a copy without the waiting push, and go with the repository', async () => {
  const keyring = new Keyring([Buffer.alloc(32, 1)]);
  const { box, node, client, url, secret, checkId, holdNext, first } = await checked({
    keyring,
    publicUrl: 'https://git.example.com/git/',
  });
  const key = `sealed/push-checks/80000000/${checkId}`;
  expect((await node.folder.meta.get(key))!.value.toString('latin1')).not.toMatch(
    new RegExp(`hunter2|${secret}`),
  );
  await client.ask({ rename: { newName: 'team/new' } });
  const renamed = await wireClient(box, `${node.url}/team/new.git`);
  const held = holdNext();
  const pushing = renamed.push([['refs/heads/x', '', first]]);
  const { answer, repository } = await held;
  expect(repository.url).toBe('https://git.example.com/git/team/new.git');

  const backup = await openDataFolder(box.path('backup'));
  box.defer(() => Promise.all(Object.values(backup).map((store) => store.close())));
  await copyInstallation({ ...node.folder, keyring }, backup, () => {});
  expect(await new CheckRecords(backup).read('80000000', checkId)).toMatchObject({ endpoint: url, secret });
  expect(await keysOf(node.folder, 'pending-pushes/')).toHaveLength(1);
  expect(await keysOf(backup, 'pending-pushes/')).toEqual([]);
  answer({ accept: true });
  expect(await pushing).toEqual(['']);

  const keyless = await wireClient(box, `${(await watchedNode(box)).url}/team/new.git`);
  expect(await keyless.push([['refs/heads/y', '', first]])).toEqual([
    containing('give its keys with --keys'),
  ]);

  await renamed.ask({ delete: {} });
  const sweeper = new Sweeper(node.folder, new Pins(), { ...DEFAULT_POLICY, graceMs: 0 });
  const cleaner = new DeletedRepositoryCleaner(node.folder.meta, sweeper, pino({ enabled: false }));
  await cleaner.eraseSoon('80000000', new AbortController().signal);
  expect(await keysOf(node.folder, 'sealed/push-checks/')).toEqual([]);
});

test("the manual's example works, with the commands that add, list and remove it", async () => {
  const { box, node } = await published({ hookHosts });
  const manual = readFileSync(new URL('../../../docs/push-checks.md', import.meta.url), 'utf8');
  writeFileSync(box.path('check.mjs'), /```js\n(.*?)```/s.exec(manual)![1]);
  const env = { ...box.env, SECRET: 'shared', PORT: '0' };
  const example = spawn(process.execPath, ['check.mjs'], {
    cwd: box.root,
    env,
    stdio: ['ignore', 'pipe', 'inherit'],
  });
  box.defer(() => example.kill());
  const url = `http://127.0.0.1:${Number(await once(example.stdout, 'data'))}/`;
  const check = (args: string[], input?: string) =>
    box.tryGit('a', ['dht', 'repo', 'check', ...args], { input });
  const added = await check(['add', 'origin', url, '--timeout', '50', '--secret-stdin'], 'shared\n');
  expect(added.stdout).toContain(`read the push from ${node.repo}`);
  expect((await check(['list', 'origin'])).stdout).toMatch(new RegExp(`^\\w{8}  50 s  ${url}\n$`));

  await box.commit('a', { file: 'good' });
  const fixup = await box.commit('a', { file: 'better' }, 'fixup! change');
  const { stderr } = await box.tryGit('a', ['push', 'origin', 'main:topic', 'main~:main']);
  expect(stderr).toContain(`topic (refused by a push check: squash ${fixup.slice(0, 7)} fixup! change)`);
  expect(stderr).toMatch(/\.\.\w+ +main~ -> main/);
  expect((await check(['remove', 'origin', url])).stdout).toContain('Removed');
  expect(await keysOf(node.folder, 'sealed/push-checks/')).toEqual([]);
  await box.git('a', 'push', '-q', 'origin', 'main');
});

test('a check that cannot be added or found changes nothing', async () => {
  const { box, node, client, add, origin } = await checked();
  const guarded = await wireClient(box, (await watchedNode(box)).repo);
  for (let more = 1; more < 8; more++) await add({ endpoint: `${origin}/same?${more}` });
  const before = await node.contents();
  const remove = (removeCheck: string) => client.ask({ pushRules: { removeCheck } });
  for (const [change, reason] of [
    [() => add({ endpoint: origin.replace('http', 'ftp') }), 'invalid-endpoint'],
    [
      () => guarded.ask({ pushRules: { addCheck: { endpoint: origin, rootUrl: node.url } } }),
      'endpoint-not-allowed',
    ],
    [() => add({ timeoutSeconds: 301 }), 'invalid-argument'],
    [() => add({ rootUrl: '' }), 'invalid-argument'],
    [() => add({ endpoint: `${origin}/ninth` }), 'too-large'],
    [() => remove(`${origin}/absent`), 'hook-not-found'],
    [() => remove(`${origin}/same?...`), 'invalid-argument'],
  ])
    await expect(change()).rejects.toMatchObject({ reason });
  expect(await node.contents()).toEqual(before);
  expect((await remove(`${origin}/check?...`)).pushRules.checks).toHaveLength(7);
});
