import { createHmac } from 'node:crypto';
import { expect, test } from 'vitest';
import { hex, text, wireClient } from '../../support/wire-client.ts';
import { cachedHost } from './fixtures.ts';

/** Keeps the latest value of main, and the error that has ended the subscription. */
async function subscriber(box, url: string, token: string) {
  const state = { main: '', answers: 0, failure: undefined };
  const call = (await wireClient(box, url, token)).calls.open({ subscribe: {} });
  async function follow() {
    for await (const { reply } of call) {
      if (!reply.refs) continue;
      state.main = hex(reply.refs.refs.find(({ name }) => text(name) === 'refs/heads/main').id);
      state.answers++;
    }
  }
  follow().catch((error) => (state.failure = error));
  await expect.poll(() => state.answers).toBe(1);
  return state;
}

test('subscribers take turns to poll, and each is checked before it is told of a push', async () => {
  const { box, host, url } = await cachedHost({ cache: { pollMs: 150 } });
  const askers = [];
  let revoked = '';
  host.handle = ({ headers }, response) => {
    askers.push(headers.authorization.slice('Bearer '.length));
    return askers.at(-1) === revoked && response.writeHead(403).end();
  };
  const names = ['a', 'b', 'c', 'd'];
  const agents = [];
  for (const name of names) agents.push(await subscriber(box, url, name));
  const [since, asked] = [performance.now(), askers.length];
  await expect.poll(() => askers.length).toBeGreaterThan(asked + 8);
  // A slow machine can only make the polls fewer.
  expect(askers.length - asked).toBeLessThanOrEqual((performance.now() - since) / 150 + 3);
  expect(new Set(askers.slice(asked))).toEqual(new Set(names));

  const before = agents[0].main;
  revoked = 'd';
  const id = await host.push({ a: 'a\n' });
  await expect.poll(() => agents.map(({ main }) => main)).toEqual([id, id, id, before]);
  await expect.poll(() => agents[3].failure).toMatchObject({ code: 'FORBIDDEN' });
  expect(host.packs).toBe(2);
});

test('a webhook to any node, a push through it and a download wake the subscribers', async () => {
  const { box, host, node, url, startNode } = await cachedHost({
    cache: { pollMs: 86_400_000, webhookSecret: 'secret' },
  });
  const other = url.replace(node.url, (await startNode()).url);
  const agent = await subscriber(box, url, 'a');
  const deliver = async (secret: string) => {
    const headers = {
      'x-hub-signature-256': `sha256=${createHmac('sha256', secret).update('{}').digest('hex')}`,
    };
    return (await fetch(`${other}/webhook`, { method: 'POST', headers, body: '{}' })).status;
  };
  let id = await host.push({ a: 'a\n' });
  expect([await deliver('wrong'), await deliver('secret')]).toEqual([403, 202]);
  await expect.poll(() => agent.main).toBe(id);

  id = await box.commit('source', { b: 'b\n' });
  await box.git('source', 'push', '-q', other, 'main');
  await expect.poll(() => agent.main).toBe(id);

  id = await host.push({ c: 'c\n' });
  await box.git('.', 'clone', '-q', other, 'work');
  await expect.poll(() => agent.main).toBe(id);
  expect((await (await wireClient(box, url)).fetch([id])).data.toString('latin1', 0, 4)).toBe('PACK');
  expect(host.packs).toBe(4);
});
