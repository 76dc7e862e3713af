import fc from 'fast-check';
import { setImmediate as settle } from 'node:timers/promises';
import { describe, expect, test, vi } from 'vitest';
import { DhtError, toFailure } from '../../../shared/errors.ts';
import { type Call, WINDOW_BYTES } from '../../../shared/rpc/call.ts';
import { wire } from '../../../shared/rpc/messages.ts';
import { Multiplexer } from '../../../shared/rpc/multiplexer.ts';
import { noise } from '../../support/noise.ts';

const MIB = 1 << 20;
const frame = (body: wire.Frame.$Properties) => wire.Frame.encode({ call: 1, ...body }).finish();

/** A client and a node whose messages arrive in order, but never within the sender's turn. */
function connect() {
  const accepted: { call: Call; request: wire.Request }[] = [];
  const client: Multiplexer = new Multiplexer((message) => queueMicrotask(() => node.receive(message)));
  const node = new Multiplexer(
    (message) => queueMicrotask(() => client.receive(message)),
    (call, request) => accepted.push({ call, request }),
  );
  async function open(request: wire.Request.$Properties = { packs: {} }) {
    const asking = client.open(request);
    await settle();
    return { asking, serving: accepted.at(-1)!.call, request: accepted.at(-1)!.request };
  }
  return { client, node, open };
}

async function drain(call: Call, into: (Buffer | string)[] = []) {
  for await (const { data, reply } of call) into.push(data ?? reply.progress!);
  return into;
}

const bytesOf = async (call: Call) => Buffer.concat((await drain(call)) as Buffer[]);
const sendAll = (call: Call, bytes: Buffer) => call.write(bytes).then(() => call.end());

describe('a call', () => {
  test('carries the request, then replies and data in order, and is forgotten', async () => {
    const { client, node, open } = connect();
    const { asking, serving, request } = await open({ resolve: { prefix: 'abcd' } });
    expect(request.resolve?.prefix).toBe('abcd');
    await serving.reply({ progress: 'first' });
    await serving.write(Buffer.from('pack'));
    await serving.reply({ progress: '' });
    serving.end();
    expect(await drain(asking)).toEqual(['first', Buffer.from('pack'), '']);
    expect([client.openCalls, node.openCalls]).toEqual([0, 0]);
    expect([asking.bytesSent, asking.bytesReceived]).toEqual([serving.bytesReceived, serving.bytesSent]);
    asking.cancel();
    expect([asking.signal.aborted, serving.signal.aborted]).toEqual([false, false]);
  });

  test('stays open for the answer after the client has ended its data', async () => {
    const { asking, serving } = await connect().open();
    await sendAll(asking, Buffer.from('pack'));
    expect(String(await bytesOf(serving))).toBe('pack');
    await serving.reply({ progress: 'done' });
    serving.end();
    expect(await drain(asking)).toEqual(['done']);
  });

  test('is kept apart from concurrent calls, in both directions', async () => {
    const { client, open } = connect();
    const sizes = [0, 1, MIB, MIB + 1, WINDOW_BYTES, WINDOW_BYTES * 2 + 3];
    const calls = [];
    for (const size of sizes) calls.push({ bytes: noise(String(size), size), ...(await open()) });
    await Promise.all(
      calls.map(async ({ asking, serving, bytes }) => {
        const echo = bytesOf(serving).then((received) => sendAll(serving, received));
        const [echoed] = await Promise.all([bytesOf(asking), sendAll(asking, bytes), echo]);
        expect(echoed.equals(bytes)).toBe(true);
      }),
    );
    expect(client.openCalls).toBe(0);
  });
});

describe('flow control', () => {
  test('stops a writer at the window until its reader consumes, and no other call', async () => {
    const { open } = connect();
    const [slow, quick] = [await open(), await open()];
    const sent = sendAll(slow.serving, Buffer.alloc(3 * WINDOW_BYTES));
    await Promise.all([sendAll(quick.serving, Buffer.alloc(2 * WINDOW_BYTES)), drain(quick.asking)]);
    await settle();
    expect(Math.floor(slow.asking.bytesReceived / MIB)).toBe(WINDOW_BYTES / MIB);
    expect(await bytesOf(slow.asking)).toHaveLength(3 * WINDOW_BYTES);
    await sent;
  });

  test('passes a reply that is larger than the window', async () => {
    const { asking, serving } = await connect().open();
    const received = drain(asking);
    await serving.reply({ progress: 'x'.repeat(2 * WINDOW_BYTES) });
    await serving.reply({ progress: 'next' });
    serving.end();
    expect((await received).map((line) => line.length)).toEqual([2 * WINDOW_BYTES, 4]);
  });

  test('keeps the order and the window when a sender does not wait for each send', async () => {
    const { asking, serving } = await connect().open();
    const bytes = noise('pack', 3 * WINDOW_BYTES);
    const sends = [serving.write(bytes), ...['a', 'b'].map((progress) => serving.reply({ progress }))];
    serving.end();
    await settle();
    const received = await drain(asking);
    await Promise.all(sends);
    expect(received.splice(-2)).toEqual(['a', 'b']);
    expect(Buffer.concat(received as Buffer[]).equals(bytes)).toBe(true);
  });

  test('releases an uploader when the node answers early', async () => {
    const { asking, serving } = await connect().open();
    const upload = sendAll(asking, Buffer.alloc(3 * WINDOW_BYTES));
    await serving.reply({ progress: 'refused' });
    serving.end();
    await upload;
    expect(await drain(asking)).toEqual(['refused']);
    expect(asking.bytesSent).toBeLessThan(WINDOW_BYTES + MIB);
  });
});

describe('failure', () => {
  test('by cancellation wakes a blocked writer and reader, and spares other calls', async () => {
    const { client, node, open } = connect();
    const [{ asking, serving }, other] = [await open(), await open()];
    const blocked = Promise.allSettled([serving.write(Buffer.alloc(2 * WINDOW_BYTES)), drain(serving)]);
    await settle();
    asking.cancel();
    expect(await blocked).toMatchObject(Array(2).fill({ reason: { code: 'CANCELLED' } }));
    expect([client.openCalls, node.openCalls]).toEqual([1, 1]);
    expect(other.serving.signal.aborted).toBe(false);
  });

  test('by cancellation drops what the caller has not yet read', async () => {
    const { asking, serving } = await connect().open();
    await serving.reply({ progress: 'unwanted' });
    await settle();
    asking.cancel();
    const received = [];
    await expect(drain(asking, received)).rejects.toMatchObject({ code: 'CANCELLED' });
    expect(received).toEqual([]);
  });

  test.each([
    ['NOT_FOUND', 'NOT_FOUND'],
    ['FROM_THE_FUTURE', 'INTERNAL'],
  ])('with %s arrives as %s, after what was sent before it', async (sent, code) => {
    const { asking, serving } = await connect().open();
    await serving.reply({ progress: 'before' });
    serving.fail(new DhtError(sent as never, 'the reason'));
    await settle();
    const received = [];
    await expect(drain(asking, received)).rejects.toMatchObject({ code, message: 'the reason' });
    expect(received).toEqual(['before']);
  });

  test('keeps its reason and data', async () => {
    const { asking, serving } = await connect().open();
    const data = { limit: 5, ref: 'refs/heads/"main"', forced: true };
    serving.fail(new DhtError('over-limit', 'too much', data));
    await expect(drain(asking)).rejects.toMatchObject({ code: 'LIMIT', reason: 'over-limit', data });
  });

  test.each([
    ['no reason, as in the first release', {}, {}],
    ['a reason from a later release', { reason: 'not-invented-yet' }, { reason: 'not-invented-yet' }],
    ['a malformed reason', { reason: 'Two\nlines' }, {}],
    ['data that is not JSON', { reason: 'too-large', data: '{' }, { reason: 'too-large' }],
    ['nested data', { data: '{"a":1,"b":{"c":2},"d":null}' }, { data: { a: 1 } }],
    ['data that is too long', { data: JSON.stringify({ a: 'x'.repeat(5000) }) }, {}],
  ])('with %s keeps its code and message', async (_, sent, kept) => {
    const { client, open } = connect();
    const { asking } = await open();
    client.receive(frame({ failure: { code: 'LIMIT', message: 'too much', ...sent } }));
    expect(await drain(asking).catch(toFailure)).toEqual({ code: 'LIMIT', message: 'too much', ...kept });
  });

  test('of the connection fails every open call and each later one', async () => {
    const { client, open } = connect();
    const reads = Promise.allSettled([drain((await open()).asking), drain((await open()).asking)]);
    const reason = new DhtError('UNAVAILABLE', 'the connection closed');
    client.close(reason);
    expect(await reads).toEqual(Array(2).fill({ status: 'rejected', reason }));
    expect(() => client.open({ packs: {} })).toThrow(reason);
    expect(client.openCalls).toBe(0);
  });

  test('to send the request leaves no call open', () => {
    const client = new Multiplexer(() => {
      throw new Error('not connected');
    });
    expect(() => client.open({ packs: {} })).toThrow('not connected');
    expect(client.openCalls).toBe(0);
  });
});

describe('a peer that breaks the protocol', () => {
  const request = { packs: {} };

  test('may not open a call from the node, or reuse an id', async () => {
    const { client, node, open } = connect();
    await open();
    expect(() => client.receive(frame({ call: 2, request }))).toThrow('only a client');
    for (const call of [0, 1]) expect(() => node.receive(frame({ call, request }))).toThrow('not increase');
  });

  test('loses the call if it ignores the window', async () => {
    const { node, open } = connect();
    const { asking } = await open();
    for (let sent = 0; sent <= WINDOW_BYTES; sent += MIB) node.receive(frame({ data: Buffer.alloc(MIB) }));
    await expect(drain(asking)).rejects.toMatchObject({ code: 'LIMIT' });
  });

  test.each([
    ['a reply from the client', [{ reply: { progress: 'x' } }]],
    ['data after its end', [{ end: true }, { data: Buffer.of(1) }]],
    ['credit for bytes that were never sent', [{ credit: 1 }]],
  ])('loses the call for %s', async (_, bodies) => {
    const { node, open } = connect();
    const { asking, serving } = await open();
    for (const body of bodies) node.receive(frame(body));
    expect(serving.signal.reason).toMatchObject({ code: 'INVALID' });
    await expect(drain(asking)).rejects.toMatchObject({ code: 'INVALID' });
  });

  test('is forgiven late frames and kinds of frame from a later release', async () => {
    const { client, open } = connect();
    const { asking, serving } = await open();
    client.receive(frame({ call: 9, data: Buffer.of(1) }));
    client.receive(Buffer.concat([frame({}), Buffer.of((15 << 3) | 0, 1)]));
    serving.end();
    expect(await drain(asking)).toEqual([]);
  });

  test('gets only coded errors for arbitrary bytes', () => {
    const codes = new Set();
    for (const tail of fc.sample(fc.uint8Array({ maxLength: 12 }), { seed: 1, numRuns: 2000 })) {
      const node = new Multiplexer(vi.fn(), vi.fn());
      node.receive(frame({ request }));
      try {
        node.receive(Buffer.concat([frame({}), tail]));
      } catch (error) {
        codes.add(error.code);
      }
    }
    codes.delete('INVALID');
    expect([...codes]).toEqual(['CORRUPT']);
  });
});

test('calls wait while the connection is congested, and then take turns', () => {
  const sent: number[] = [];
  let room = 0;
  const node = new Multiplexer(
    (message) => {
      sent.push(wire.Frame.decode(message).call);
      room--;
    },
    (call) => [1, 2].forEach(() => void call.write(Buffer.of(1))),
    { isCongested: () => room === 0 },
  );
  for (const call of [1, 2, 3]) node.receive(wire.Frame.encode({ call, request: { packs: {} } }).finish());
  expect(sent).toEqual([]);
  for (let i = 0; i < 6; i++) {
    room = 1;
    node.resume();
  }
  expect(sent).toEqual([1, 2, 3, 1, 2, 3]);
});
