import { once } from 'node:events';
import WebSocket from 'ws';
import { DhtError } from '../../shared/errors.ts';
import { SUBPROTOCOL } from '../../shared/rpc/messages.ts';
import { Multiplexer } from '../../shared/rpc/multiplexer.ts';
import type { Sandbox } from './sandbox.ts';

export const raw = (id: string) => Buffer.from(id, 'hex');
export const hex = (bytes: Uint8Array) => Buffer.from(bytes).toString('hex');
export const text = (bytes: Uint8Array) => Buffer.from(bytes).toString();

/** Speaks the WebSocket protocol to one repository, without the agent. */
export async function wireClient(box: Sandbox, url: string, token?: string, options = {}) {
  const socket = new WebSocket(url.replace('http', 'ws'), SUBPROTOCOL, {
    headers: token ? { authorization: `Bearer ${token}` } : {},
    ...options,
  });
  const calls = new Multiplexer((message) => socket.send(message));
  socket.on('message', (message: Buffer) => calls.receive(message));
  socket.on('close', () => calls.close(new DhtError('UNAVAILABLE', 'closed')));
  await once(socket, 'open');
  box.defer(() => socket.terminate());

  /** Makes a whole call. Returns the fields of its last reply, all replies and its data. */
  async function ask(request, pack?: Buffer) {
    const call = calls.open(request);
    if (pack) await call.write(pack);
    if (request.push) call.end();
    const replies = [];
    const parts: Buffer[] = [];
    for await (const { reply, data } of call) {
      if (reply) replies.push(reply);
      else parts.push(data);
    }
    return { ...replies.at(-1), replies, data: Buffer.concat(parts) };
  }

  /** `updates` are `[name, old id, new id]`, with '' for none. Returns the refusals. */
  async function push(updates: string[][], pack?: Buffer, options = {}) {
    const encoded = updates.map(([name, from, to]) => ({
      name: Buffer.from(name),
      oldId: raw(from),
      newId: raw(to),
    }));
    const { push: result } = await ask({ push: { updates: encoded, ...options } }, pack);
    return result.results.map(({ refusal }) => refusal);
  }

  function fetch(wants: string[], haves: string[] = [], options = {}) {
    return ask({ fetch: { wants: wants.map(raw), haves: haves.map(raw), done: true, ...options } });
  }

  async function refs() {
    const { replies } = await ask({ refs: {} });
    return Object.fromEntries(
      replies
        .flatMap((reply) => reply.refs.refs)
        .map((ref) => [text(ref.name), hex(ref.id) || text(ref.symref)]),
    );
  }

  return { socket, calls, ask, push, fetch, refs };
}
