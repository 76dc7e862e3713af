import { verify } from '@octokit/webhooks-methods';
import { writeFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { TestAgent } from '../../support/agent.ts';
import { watchedNode } from '../../support/watched-node.ts';
import { wireClient } from '../../support/wire-client.ts';
import { published } from '../node/fixtures.ts';
import { eventually, hooked, hooksOf, NO_RETRY, OPTIONS, startReceiver } from './fixtures.ts';

test('the commands add, list and remove a hook, and show a secret only once', async () => {
  const { box, node, client } = await published({ ...OPTIONS, ...NO_RETRY });
  const receiver = await startReceiver(box);
  const hook = (...args) => box.git('a', 'dht', 'repo', 'hook', ...args);
  const added = await hook('add', 'origin', `${receiver.url.replace('//', '//hidden:hidden@')}?token=hidden`);
  const [, id, secret] = /Added hook (\w+)[^]*Secret: (\w{64})$/.exec(added);
  receiver.answer = ({ event }) => (event.ref.endsWith('a') ? 204 : 302);
  await box.git('a', 'push', '-q', 'origin', 'main:a', 'main:b\u202e', 'main:c');
  await eventually(async () => (await hooksOf(client).first()).failures).toBe(1);
  const [{ url, body, headers, event }] = receiver.requests;
  expect([
    url,
    await verify(secret, body, headers['x-hub-signature-256']),
    event.repository.clone_url,
  ]).toEqual(['/hook?token=hidden', true, node.repo]);

  const [listed, json] = [await hook('list', node.repo), await hook('list', '--json', 'origin')];
  expect(listed.split('\n')).toEqual([
    `${id}  ${receiver.url}?...`,
    '  2 updates waiting',
    expect.stringMatching(
      `1 attempt in a row failed; the next is in \\d+ seconds, or now with "git dht repo hook add URL ${id}"`,
    ),
    expect.stringMatching(
      /refs\/heads\/b\\u202e +version 2 +failed: .*status 302; redirects are not followed/,
    ),
    expect.stringMatching(/refs\/heads\/a +version 2 +delivered: status 204/),
  ]);
  const attempts = [{ status: 302 }, { ref: 'refs/heads/a', delivery: headers['x-github-delivery'] }];
  expect(JSON.parse(json).hooks).toMatchObject([{ id, pending: 2, failures: 1, attempts }]);

  receiver.answer = () => 204;
  writeFileSync(box.path('a/secret'), '\ufeffhidden too\r\n');
  const again = await hook('add', 'origin', `${receiver.url}?...`, '--secret-file', 'secret');
  await receiver.events(3);
  const last = receiver.requests.at(-1);
  expect(await verify('hidden too', last.body, last.headers['x-hub-signature-256'])).toBe(true);
  const piped = await box.tryGit('a', ['dht', 'repo', 'hook', 'add', 'origin', id, '--secret-stdin'], {
    input: 'hidden\nhidden',
  });
  expect(piped.stderr).toContain('standard input must hold the secret as its only line');
  expect(await hook('remove', 'origin', id)).toBe(`Removed hook ${id} for ${receiver.url}?...`);

  const changes = node.audited.filter(({ hookChange }) => hookChange);
  const hooks = [{ id, origin: new URL(receiver.url).origin }];
  expect(changes).toMatchObject(
    ['add', 'update', 'remove'].map((hookChange) => ({ operation: 'hooks', hookChange, hooks })),
  );
  expect(JSON.stringify([listed, json, again, piped.stderr, node.audited, node.logged])).not.toMatch(
    new RegExp(`hidden|${secret}`),
  );
  expect((await node.contents()).filter((key) => /^(sealed|webhook)/.test(key))).toEqual([]);
});

test("the agent's API manages hooks, and one of them has a mirror follow", async () => {
  const { box, node } = await published(OPTIONS);
  const agent = new TestAgent(box);
  const mirror = await agent.call('mirrorRepository', {
    url: `${node.url}/mirror.git`,
    upstream: node.repo,
    intervalSeconds: 86_400,
  });
  const [receiver, url] = [await startReceiver(box), node.repo];
  await agent.call('addWebhook', { url: mirror.url, endpoint: receiver.url });
  const added = await agent.call('addWebhook', {
    url,
    endpoint: mirror.webhook.url,
    secret: mirror.webhook.secret,
  });
  expect(added).toEqual({
    url,
    created: true,
    hook: { id: expect.any(String), endpoint: mirror.webhook.url },
  });
  const after = await box.commit('a', { file: '2' });
  await box.git('a', 'push', '-q', 'origin', 'main');
  expect(await receiver.events(1)).toMatchObject([
    { after, repository: { full_name: 'mirror', mirror_url: url } },
  ]);
  await eventually(async () => (await agent.call('listWebhooks', { url })).hooks).toMatchObject([
    { pending: 0, attempts: [{ status: 202 }] },
  ]);
  await expect(agent.call('removeWebhook', { url })).rejects.toMatchObject({ reason: 'invalid-argument' });
  expect(await agent.call('removeWebhook', { url, all: true })).toEqual({ url, removed: [added.hook] });
});

test('a request that is wrong changes nothing, and hooks that cannot be read can be removed', async () => {
  const { box, node, client, receiver, hooks } = await hooked({ limits: { webhooks: 3 } });
  await Promise.all(['?a', '?b'].map((query) => hooks.add(receiver.url + query)));
  const before = await node.contents();
  const elsewhere = hooksOf(await wireClient(box, `${node.url}/absent.git`));
  const requests = {
    'over-limit': () => hooks.add(`${receiver.url}?c`),
    'invalid-endpoint': () => hooks.add('ftp://ci.test'),
    'invalid-argument': () => hooks.add(receiver.url, 'two\nlines'),
    'ambiguous-id': () => hooks.remove(`${receiver.url}?...`),
    'hook-not-found': () => hooks.remove(`${receiver.url}/other`),
    'repository-not-found': () => elsewhere.add(receiver.url),
  };
  for (const [reason, request] of Object.entries(requests))
    await expect(request()).rejects.toMatchObject({ reason });
  expect(await node.contents()).toEqual(before);

  await node.folder.meta.transact({
    expect: [],
    put: [{ key: 'sealed/webhooks/80000000', value: Buffer.from([255]) }],
  });
  await expect(hooks.list()).rejects.toMatchObject({ reason: 'damaged-stored-data' });
  await client.ask({ hooks: { removeAll: true } });
  expect((await node.contents()).filter((key) => key.includes('webhook'))).toEqual([]);
});

test('a node refuses a loopback endpoint that its operator has not listed, also one that was added before', async () => {
  const { box, node, first, receiver } = await hooked();
  await node.close();
  const client = await wireClient(box, (await watchedNode(box, NO_RETRY)).repo);
  await expect(hooksOf(client).add(`${receiver.url}/2`)).rejects.toMatchObject({
    reason: 'endpoint-not-allowed',
  });
  await client.push([['refs/heads/a', '', first]]);
  await eventually(async () => (await hooksOf(client).first()).attempts[0]?.error).toContain(
    '--hook-hosts 127.0.0.1',
  );
  expect(receiver.requests).toEqual([]);
});

test('events name the URL by which a hook was last added', async () => {
  const { client, receiver, create } = await hooked();
  const add = (rootUrl: string) => client.ask({ hooks: { add: { endpoint: receiver.url, rootUrl } } });
  await add('https://new.test/git/');
  await expect(add('https://me:secret@new.test/')).rejects.toThrow('without credentials');
  await create('a');
  expect((await receiver.events(1))[0].repository.clone_url).toBe('https://new.test/git/team/project.git');
});
