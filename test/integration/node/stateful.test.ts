import { once } from 'node:events';
import { connect, createServer, type AddressInfo, type Socket } from 'node:net';
import { buffer } from 'node:stream/consumers';
import { describe, expect, test } from 'vitest';
import { repositoryName } from '../../../server/repository/name-index.ts';
import { GitStream } from '../../../server/service/git-stream.ts';
import { encodePackets, FLUSH, readPacket } from '../../../shared/protocol/pkt-line.ts';
import { noise } from '../../support/noise.ts';
import { sandbox } from '../../support/sandbox.ts';
import { watchedNode } from '../../support/watched-node.ts';
import { wireClient } from '../../support/wire-client.ts';
import { expectMirror, lines } from './fixtures.ts';

type Node = Awaited<ReturnType<typeof watchedNode>>;

/** What the SSH front end does with a channel, here for a `git://` connection, which needs no program besides git. */
async function serve({ authenticator, dispatcher, uploadPack, receivePack }: Node['git'], socket: Socket) {
  const transport = { input: socket, output: socket, stateless: false, gitProtocol: '' };
  const stream = new GitStream(transport);
  try {
    const [command, , ...parameters] = String(await readPacket(stream.input)).split('\0');
    const [program, path] = command.split(' ');
    transport.gitProtocol = parameters.join(':');
    const info = {
      name: repositoryName(path),
      caller: await authenticator.authenticate(''),
      address: 'test',
    };
    const [service, advertise, operation] =
      program === 'git-upload-pack'
        ? ([uploadPack, 'advertiseFetch', 'uploadPack'] as const)
        : ([receivePack, 'advertisePush', 'receivePack'] as const);
    await dispatcher.dispatch({ ...info, operation: advertise }, (request) =>
      service.advertise(request, stream),
    );
    let more = true;
    while (more && (await stream.input.fill(1)))
      more = await dispatcher.dispatch({ ...info, operation }, (request) => service.serve(request, stream));
  } catch (error) {
    if (socket.writable) socket.write(encodePackets([`ERR ${error.message}`]));
  }
  socket.end();
}

async function setUp(version: number, options = {}) {
  const box = sandbox();
  const node = await watchedNode(box, options);
  const sockets: Socket[] = [];
  const server = createServer({ allowHalfOpen: true }, (socket) => {
    sockets.push(socket.on('error', () => {}));
    void serve(node.git, socket);
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  box.defer(() => {
    server.close();
    for (const socket of sockets) socket.destroy();
  });
  const { port } = server.address() as AddressInfo;
  const url = `git://127.0.0.1:${port}/team/project.git`;
  await box.git('.', 'config', '--global', 'protocol.version', String(version));
  await box.git('.', 'init', '-q', 'a');
  await box.git('a', 'remote', 'add', 'origin', url);
  const first = await box.commit('a', { file: lines(200) });
  await box.git('a', 'push', '-q', 'origin', 'main');
  return { box, node, port, url, first };
}

describe.each([2, 0])('over one stateful stream, in protocol %i', (version) => {
  test('git pushes, clones and deletes', async () => {
    const { box, node, url } = await setUp(version);
    // A pack of this size arrives in many pieces, and is checked in a worker.
    await box.commit('a', { large: noise('large', 600_000) });
    await box.git('a', 'tag', '-am', 'release', 'v1');
    await box.git('a', 'push', '-q', '--atomic', 'origin', 'main', 'main:gone', 'v1');
    await box.git('a', 'push', '-q', 'origin', ':gone');
    await box.git('a', 'push', '-q', 'origin', 'main');
    await expectMirror(box, url, 'a');
    expect(node.audited).toContainEqual(expect.objectContaining({ operation: 'receivePack', refCount: 3 }));
    expect(node.logged).toEqual([]);
  });

  test('a fetch negotiates in several rounds, and is sent only what is new', async () => {
    const { box, url } = await setUp(version);
    await box.git('.', 'clone', '-q', url, 'b');
    const local = (i: number) => `commit refs/heads/local\ncommitter T <t@t> ${4e9 + i} +0000\ndata 0\n`;
    const input = Array.from({ length: 80 }, (_, i) => local(i)).join('');
    await box.gitBytes('b', ['fast-import', '--quiet'], { input });
    const tip = await box.commit('a', { other: 'new' });
    await box.git('a', 'push', '-q', 'origin', 'main');
    const { status, stderr } = await box.tryGit('b', ['fetch', '--progress'], {
      env: { GIT_TRACE_PACKET: '1' },
    });
    expect(status).toBe(0);
    expect(stderr.match(/< NAK/g)!.length).toBeGreaterThan(1);
    expect(stderr).toContain('Choosing objects: 3 ');
    expect(await box.git('b', 'rev-parse', 'origin/main')).toBe(tip);
  });

  test('a shallow clone is deepened', async () => {
    const { box, url } = await setUp(version);
    for (const change of [1, 2, 3]) await box.commit('a', { file: lines(200, change) });
    await box.git('a', 'push', '-q', 'origin', 'main');
    await box.git('.', 'clone', '-q', '--depth=1', url, 'b');
    for (const [flag, length] of [
      ['--deepen=1', '2'],
      ['--unshallow', '4'],
    ]) {
      await box.git('b', 'fetch', '-q', flag);
      expect(await box.git('b', 'rev-list', '--count', 'HEAD')).toBe(length);
    }
    await box.git('b', 'fsck', '--full');
  });

  test('refusals reach git, although it keeps the stream open', async () => {
    const { box, node, url } = await setUp(version, { limits: { packMib: 1 } });
    const refusal = async (...args: string[]) => (await box.tryGit('a', args)).stderr;
    await (await wireClient(box, node.repo)).ask({ protect: { add: ['refs/heads/main'] } });
    await box.git('a', 'commit', '-q', '--amend', '-m', 'other');
    expect(await refusal('push', '--force', 'origin', 'main')).toContain('the ref is protected');
    await box.commit('a', { large: noise('large', 3_000_000) });
    expect(await refusal('push', 'origin', 'main:large')).toContain('--max-pack-mib');
    expect(await refusal('fetch', 'origin', '1'.repeat(40))).toContain('has no object');
    expect(await refusal('ls-remote', url.replace('project', 'absent'))).toContain('there is no repository');
  });
});

test('a stateful client without multi_ack is sent one ACK', async () => {
  const { box, port, first } = await setUp(0);
  const tip = await box.commit('a', { other: 'new' });
  await box.git('a', 'push', '-q', 'origin', 'main');
  const rounds = [
    `have ${'1'.repeat(40)}`,
    FLUSH,
    `have ${first}`,
    FLUSH,
    `have ${first}`,
    FLUSH,
    'done',
  ] as const;
  const socket = connect(port, '127.0.0.1');
  socket.write(encodePackets(['git-upload-pack /team/project.git\0', `want ${tip}`, FLUSH, ...rounds]));
  expect((await buffer(socket)).toString('latin1')).toContain(`00000008NAK\n0031ACK ${first}\nPACK`);
});
