import crc32 from 'crc-32';
import assert from 'node:assert/strict';
import { ByteReader } from '../../shared/bytes.ts';
import { DhtError } from '../../shared/errors.ts';
import { isObjectId } from '../../shared/git/object.ts';
import { parseFetchArguments } from '../../shared/protocol/fetch-arguments.ts';
import { DELIMITER, encodePackets, FLUSH } from '../../shared/protocol/pkt-line.ts';
import { readCommand, RefQuery } from '../../shared/protocol/v2.ts';
import { compact } from '../../shared/reftable/compaction.ts';
import { Reftable } from '../../shared/reftable/reader.ts';
import { wire } from '../../shared/rpc/messages.ts';
import { Multiplexer } from '../../shared/rpc/multiplexer.ts';
import type { Sandbox } from '../support/sandbox.ts';
import { watchedNode } from '../support/watched-node.ts';
import { raw, wireClient } from '../support/wire-client.ts';
import { fixtureTables } from '../unit/reftable/fixtures.ts';
import { logOf, refTo, sorted, tableOf } from '../unit/reftable/samples.ts';
import { PACK_TARGETS, SAMPLE } from './pack-targets.ts';
import type { Target } from './run.ts';

const { first, second } = SAMPLE;
const MAIN = Buffer.from('refs/heads/main');
const REQUESTS = [
  { fetch: { wants: [raw(second)], haves: [raw(first)], thin: true, done: true, includeTags: true } },
  {
    fetch: {
      wants: [raw(second)],
      shallows: [raw(first)],
      depth: 1,
      deepenRelative: true,
      filter: 'blob:limit=1k',
    },
  },
  {
    fetch: {
      wants: [raw(second)],
      deepenSince: 1,
      deepenNot: [Buffer.from('old')],
      filter: 'combine:tree:1+object:type=tree',
    },
  },
  { refs: { since: { epoch: 'e', version: 1 }, prefixes: [MAIN], filters: true } },
  {
    push: {
      updates: [{ name: MAIN, oldId: raw(first), newId: raw(first) }],
      who: { name: 'A' },
      atomic: true,
    },
  },
  { resolve: { prefix: first.slice(0, 8) } },
  { history: { name: MAIN, limit: 5 } },
];
const FRAMES = [
  ...REQUESTS.map((request) => ({ request })),
  { reply: { refs: { refs: [{ name: MAIN, id: raw(first) }], filters: [{ bits: MAIN, hashes: 3 }] } } },
  { data: MAIN },
  { credit: 1000 },
  { end: true },
  { failure: { code: 'LIMIT', message: 'too much' } },
];

export const TARGETS: Record<string, (box: Sandbox) => Target | Promise<Target>> = {
  ...PACK_TARGETS,

  reftable() {
    const refs = sorted(Array.from({ length: 20 }, (_, i) => refTo(`refs/heads/${i}`)));
    const logs = refs.slice(0, 4).map(({ name }) => logOf(name));
    return {
      samples: [tableOf({ refs, logs, blockSize: 80 }), tableOf({ refs }), fixtureTables('stack-sha1')[0]],
      check(bytes) {
        if (bytes.length >= 68) bytes.writeInt32BE(crc32.buf(bytes.subarray(-68, -4)), bytes.length - 4);
        const table = new Reftable(bytes);
        for (const name of ['HEAD', 'refs/heads/12', 'z']) {
          assert((table.refs(name).next().value?.name ?? name) >= name);
          table.logs(name).next();
        }
        assert.deepEqual([...new Reftable(compact([table])).refs()], [...table.refs()]);
      },
    };
  },

  pktLine: () => ({
    samples: [
      [
        'command=fetch',
        'object-format=sha1',
        DELIMITER,
        `want ${first}`,
        `have ${second}`,
        'deepen 3',
        'done',
        FLUSH,
      ],
      ['command=ls-refs', DELIMITER, 'peel', 'ref-prefix refs/', 'ref-prefix refs/heads/', FLUSH],
    ].map(encodePackets),
    async check(bytes) {
      const read = (pieces: Buffer[]) => readCommand(new ByteReader(pieces));
      const command = await read([bytes]);
      assert.deepEqual(
        await read([...bytes].map((byte) => Buffer.of(byte))).catch((error) => error),
        command,
      );
      if (command?.name === 'ls-refs') assert(new RefQuery(command.args).prefixes.length > 0);
      if (command?.name !== 'fetch') return;
      const { wants, haves } = parseFetchArguments(command.args, command.hash);
      for (const id of [...wants, ...haves]) assert(isObjectId(id, command.hash));
    },
  }),

  frame: () => ({
    samples: FRAMES.map((body) =>
      Buffer.from(wire.Frame.encode({ call: body.request ? 2 : 1, ...body }).finish()),
    ),
    check(bytes, sample) {
      const send = (message: Uint8Array) => assert.doesNotThrow(() => wire.Frame.decode(message));
      const node = new Multiplexer(send, () => {});
      const client = new Multiplexer((message) => node.receive(message));
      const call = client.open({ push: {} });
      (FRAMES[sample].reply ? client : node).receive(bytes);
      assert(!call.signal.aborted || call.signal.reason instanceof DhtError);
    },
  }),

  // A real node answers these.
  async request(box) {
    const client = await wireClient(box, (await watchedNode(box)).repo);
    await client.push(
      [
        ['refs/heads/main', '', second],
        ['refs/tags/old', '', first],
      ],
      SAMPLE.pack,
    );
    return {
      samples: REQUESTS.map((request) => Buffer.from(wire.Request.encode(request).finish())),
      async check(bytes, sample) {
        let request: wire.Request;
        try {
          request = wire.Request.decode(bytes);
        } catch {
          throw new DhtError('CORRUPT', 'no request');
        }
        // A mutation must not delete the repository that later cases need.
        const [kind] = Object.keys(REQUESTS[sample]);
        const { data, fetch } = await client.ask({ [kind]: request[kind] });
        if (fetch && !fetch.retry) assert.equal(data.readUInt32BE(8), fetch.objects);
      },
    };
  },
};
