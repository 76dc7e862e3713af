import { once } from 'node:events';
import { createServer } from 'node:http';
import { text } from 'node:stream/consumers';
import { expect } from 'vitest';
import { parseHookHost } from '../../../server/hooks/hook-hosts.ts';
import type { Sandbox } from '../../support/sandbox.ts';
import { published } from '../node/fixtures.ts';

export const SECRET = 'the secret of the test';
export const OPTIONS = {
  hookHosts: [parseHookHost('127.0.0.1')],
  webhookTiming: { firstRetryMs: 20, maxRetryMs: 50, lingerMs: 20 },
  policy: { graceMs: 0 },
};
/** After a failure nothing is retried while a test runs, unless the hook is added again. */
export const NO_RETRY = { webhookTiming: { firstRetryMs: 3_600_000, maxRetryMs: 3_600_000, lingerMs: 20 } };

export const eventually = (read) => expect.poll(read, { interval: 10 });

/** An endpoint on loopback. `answer` gives the status for each request, and may take its time. */
export async function startReceiver(box: Sandbox) {
  const receiver = {
    url: '',
    answer: (() => 204) as (request) => number | Promise<number>,
    requests: [],
    get accepted() {
      return receiver.requests.filter(({ status }) => status === 204);
    },
    /** Waits until `count` events have been accepted, and returns them. */
    async events(count: number) {
      await eventually(() => receiver.accepted.length).toBeGreaterThanOrEqual(count);
      return receiver.accepted.map(({ event }) => event);
    },
  };
  const server = createServer(async (incoming, response) => {
    const body = await text(incoming).catch(() => undefined);
    if (!body) return;
    const request = {
      url: incoming.url,
      headers: incoming.headers,
      body,
      event: JSON.parse(body),
      status: 0,
    };
    receiver.requests.push(request);
    response.writeHead((request.status = await receiver.answer(request))).end();
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  box.defer(() => server.close().closeAllConnections());
  receiver.url = `http://127.0.0.1:${server.address().port}/hook`;
  return receiver;
}

/** Manages hooks over a wire connection. */
export function hooksOf(client) {
  const ask = async (hooks) => (await client.ask({ hooks })).hooks;
  return {
    add: (endpoint: string, secret = SECRET) =>
      ask({ add: { endpoint, secret, rootUrl: 'http://git.test/' } }),
    remove: (remove: string) => ask({ remove }),
    list: async () => (await ask({})).hooks,
    first: async () => (await ask({})).hooks[0],
  };
}

/** A published repository with a hook. `create` pushes new branches at the first commit. */
export async function hooked(options = {}) {
  const setup = await published({ ...OPTIONS, ...options });
  const receiver = await startReceiver(setup.box);
  const hooks = hooksOf(setup.client);
  await hooks.add(receiver.url);
  async function create(...names: string[]) {
    const refusals = await setup.client.push(names.map((name) => [`refs/heads/${name}`, '', setup.first]));
    expect(refusals).toEqual(names.map(() => ''));
  }
  return { ...setup, receiver, hooks, create };
}

export const branchesOf = (events) => events.map(({ ref }) => ref.replace('refs/heads/', ''));
