import { EventEmitter, once } from 'node:events';
import { connect, createServer } from 'node:net';
import { Duplex } from 'node:stream';
import { buffer } from 'node:stream/consumers';
import { expect, test } from 'vitest';
import { Channel } from '../../../server/ssh/channel.ts';
import { DELIMITER, encodePackets, FLUSH } from '../../../shared/protocol/pkt-line.ts';
import { noise } from '../../support/noise.ts';
import { sandbox } from '../../support/sandbox.ts';
import { watchedNode } from '../../support/watched-node.ts';
import { SSH, sshConnect, withSsh } from './fixtures.ts';

const FETCH = "git-upload-pack '/team/project.git'";
const V2 = { GIT_PROTOCOL: 'version=2' };
const fetchOf = (id: string) => encodePackets(['command=fetch', DELIMITER, `want ${id}`, 'done', FLUSH]);

/** The pack is larger than a client's window. */
async function withLargeFile() {
  const setup = await withSsh();
  const tip = await setup.box.commit('a', { large: noise('large', 6_000_000) });
  await setup.box.git('a', 'push', '-q', 'origin', 'main');
  setup.node.audited.length = 0;
  return { ...setup, tip };
}

test('nodes that start together present one host key', async () => {
  const box = sandbox();
  const nodes = await Promise.all([watchedNode(box, SSH), watchedNode(box, SSH)]);
  const presented: string[] = [];
  for (const node of nodes)
    await sshConnect(box, node, { hostHash: 'sha256', hostVerifier: (hash) => presented.push(hash) > 0 });
  expect(presented).toEqual([expect.stringMatching(/^\w{64}$/), presented[0]]);
});

test('a client that leaves, stops reading or stops sending ends its request, and may pause between requests', async () => {
  const { box, tip, first } = await withLargeFile();
  // Only a second node has the short limit, since git may pause for longer while it packs the large file.
  const node = await watchedNode(box, { ...SSH, limits: { silenceSeconds: 1 } });
  const outcomes = () =>
    node.audited.flatMap(({ operation, outcome }) => (operation === 'uploadPack' ? outcome : []));
  const { start } = await sshConnect(box, node);
  const pausing = await start(FETCH, V2);

  const leaving = await sshConnect(box, node);
  const download = await leaving.start(FETCH, V2);
  download.write(fetchOf(tip));
  await expect.poll(() => download.readableLength).toBeGreaterThan(1_000_000);
  leaving.client.destroy();
  await expect.poll(outcomes).toEqual(['CANCELLED']);

  (await start(FETCH, V2)).write(fetchOf(tip));
  (await start(FETCH, V2)).write(fetchOf(tip).subarray(0, 20));
  await expect.poll(outcomes).toEqual(['CANCELLED', 'LIMIT', 'LIMIT']);
  expect((await buffer(pausing.end(fetchOf(first)))).toString()).toContain('PACK');
});

test('a stopping node lets a begun command finish, and takes no new one', async () => {
  const { box, node, tip } = await withLargeFile();
  const { start } = await sshConnect(box, node);
  const channel = await start(FETCH, V2);
  await once(channel, 'readable');
  let drained = false;
  const draining = node.drain(new AbortController().signal).then(() => (drained = true));
  await expect(sshConnect(box, node)).rejects.toThrow('ECONNREFUSED');
  await expect(start(FETCH)).rejects.toThrow('open failure');
  expect(drained).toBe(false);
  const [[status], answer] = await Promise.all([once(channel.end(fetchOf(tip)), 'exit'), buffer(channel)]);
  expect([status, answer.length > 6_000_000]).toEqual([0, true]);
  await draining;
});

test('a download survives new keys in its middle', async () => {
  const { box, node, tip } = await withLargeFile();
  const { client, start } = await sshConnect(box, node);
  const channel = await start(FETCH, V2);
  let [bytes, exchanges, exchanging] = [0, 0, false];
  client.on('handshake', () => ([exchanges, exchanging] = [exchanges + 1, false]));
  for await (const data of channel.end(fetchOf(tip))) {
    bytes += data.length;
    if (!exchanging && bytes < 5_000_000) {
      exchanging = true;
      client._protocol.rekey();
    }
  }
  expect([bytes > 6_000_000, exchanges > 0]).toEqual([true, true]);
});

test('the connections of one address are limited, and what is not SSH is dropped', async () => {
  const { box, node } = await withSsh({ limits: { clientConnections: 6 } });
  const stranger = connect(Number(new URL(node.sshUrl).port), '127.0.0.1').end(
    'SSH-2.0-x\r\nGET / HTTP/1.1\r\n\r\n',
  );
  await once(stranger.resume(), 'close');
  const connections = [];
  while (connections.length < 7) connections.push(await sshConnect(box, node));
  expect((await connections[0].run(FETCH)).status).toBe(0);
  expect((await connections[6].run(FETCH)).stdout).toContain('--max-client-connections');
  expect(node.logged).toEqual([]);
});

test('a channel waits for a full socket, however large the window is', async () => {
  const box = sandbox();
  const server = createServer({ pauseOnConnect: true }).listen(0, '127.0.0.1');
  await once(server, 'listening');
  const socket = connect(server.address().port, '127.0.0.1');
  const [peer] = await once(server, 'connection');
  box.defer(() => (server.close(), socket.destroy(), peer.destroy()));
  // This takes all that it is given at once, as ssh2's stream does while the window is open.
  const unlimited = new Duplex({ read() {}, write: (data, _, done) => (socket.write(data), done()) });
  const channel = new Channel(
    Object.assign(unlimited, { stderr: new EventEmitter() }),
    new EventEmitter(),
    socket,
  );
  channel.write(Buffer.alloc(64_000_000));
  await expect.poll(() => socket.writableLength).toBeGreaterThan(0);
  expect(socket.writableLength).toBeLessThan(1_000_000);
  peer.resume();
  await channel.flush();
  expect(channel.bytesMoved).toBe(64_000_000);
});
