import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { createServer } from 'node:http';
import { WebSocketServer } from 'ws';
import { DhtError } from '../../shared/errors.ts';
import { encodePackets, FLUSH } from '../../shared/protocol/pkt-line.ts';
import { Multiplexer } from '../../shared/rpc/multiplexer.ts';
import type { Sandbox } from './sandbox.ts';

const raw = (id: string) => Buffer.from(id, 'hex');
const hex = (id: Uint8Array) => Buffer.from(id).toString('hex');

/** Passes each call of the wire protocol that arrives on a WebSocket to `serve`. */
export function answerCalls(peer, serve) {
  const calls = new Multiplexer(
    (message) => peer.send(message),
    (call, opening) => void serve(call, opening).catch((error) => call.fail(DhtError.from(error))),
  );
  peer.on('message', (message) => calls.receive(message)).on('error', () => {});
  peer.on('close', () => calls.close(new DhtError('UNAVAILABLE', 'closed')));
}

/**
 * A stand-in for a node that misbehaves on request, in ways that a real one cannot be made to. It serves
 * the refs and objects of one repository of the sandbox.
 */
export class FaultyNode {
  url = '';
  capability = 'git-dht=1';
  /** The Authorization header to insist on. */
  authorization: string | undefined;
  /** Sends a pack. `call.write` sends its bytes. */
  sendPack = (call, pack: Buffer): Promise<unknown> => call.write(pack);
  /** The description of a cached pack, and its only chunk. */
  cachedPack: { listed: object; chunk: Buffer } | undefined;
  /** What it says of its nodes and stores. */
  health = {};
  /** By kind of request, what answers in place of the usual. */
  answers: Record<string, (call, request) => Promise<unknown>> = {};
  /** Listed beside the repository's own refs, by name. */
  extraRefs: Record<string, string> = {};
  /** What it claims to be a mirror of. */
  upstream = '';
  servesGit = true;
  requests = 0;
  fetches = 0;

  private version = 0;
  private readonly subscriptions = new Set<() => Promise<void>>();
  private readonly sockets = new WebSocketServer({ noServer: true });

  constructor(
    private readonly box: Sandbox,
    private readonly repo: string,
  ) {}

  async start() {
    const admits = (request) => !this.authorization || request.headers.authorization === this.authorization;
    const server = createServer((request, response) => {
      this.requests++;
      if (request.url!.startsWith('/moved.git'))
        return void response
          .writeHead(301, { location: request.url!.replace('moved', 'team/project') })
          .end();
      if (!admits(request))
        return void response.writeHead(401, { 'www-authenticate': 'Basic realm="git"' }).end();
      if (request.method === 'POST') return this.uploadPack(request, response);
      response.writeHead(200, { 'content-type': 'application/x-git-upload-pack-advertisement' });
      response.end(encodePackets(['version 2', this.capability, 'ls-refs', 'fetch', FLUSH]));
    });
    server.on('upgrade', (request, socket, head) => {
      if (!admits(request)) return void socket.end('HTTP/1.1 401 Unauthorized\r\n\r\n');
      this.sockets.handleUpgrade(request, socket, head, (peer) => answerCalls(peer, this.serve.bind(this)));
    });
    await once(server.listen(0, '127.0.0.1'), 'listening');
    this.box.defer(() => {
      for (const peer of this.sockets.clients) peer.terminate();
      server.close().closeAllConnections();
    });
    this.url = `http://127.0.0.1:${server.address().port}/team/project.git`;
    return this;
  }

  get connections() {
    return this.sockets.clients.size;
  }

  /** Tells the subscribers the repository's present refs. */
  async announce() {
    this.version++;
    await Promise.allSettled([...this.subscriptions].map((send) => send()));
  }

  /** Makes the agent connect and subscribe again. */
  hangUp() {
    for (const peer of this.sockets.clients) peer.terminate();
  }

  sendRaw(message: Buffer) {
    for (const peer of this.sockets.clients) peer.send(message);
  }

  /** Leaves the open connections open but silent, as after a change of network. */
  goSilent() {
    for (const peer of this.sockets.clients) peer.pause();
    this.subscriptions.clear();
  }

  /** Git itself is served correctly, or not at all. */
  private uploadPack(request, response) {
    if (!this.servesGit) return void response.writeHead(500).end();
    const env = { ...this.box.env, GIT_PROTOCOL: 'version=2' };
    const git = spawn('git', ['upload-pack', '--stateless-rpc', this.box.path(this.repo)], { env });
    request.pipe(git.stdin.on('error', () => {}));
    git.stdout.pipe(response.writeHead(200, { 'content-type': 'application/x-git-upload-pack-result' }));
  }

  private async serve(call, request) {
    if (this.answers[request.kind]) return this.answers[request.kind](call, request).then(() => call.end());
    if (request.fetch) return this.fetch(call, request.fetch);
    if (request.health) return call.reply({ health: this.health }).then(() => call.end());
    if (request.packs || request.chunk) {
      const cached = this.cachedPack ? [this.cachedPack.listed] : [];
      await (request.packs ? call.reply({ packs: { cached } }) : call.write(this.cachedPack!.chunk));
      return call.end();
    }
    const send = async () => call.reply({ refs: await this.refs() });
    if (request.subscribe) this.subscriptions.add(send);
    await send();
    if (!request.subscribe) call.end();
  }

  private async refs() {
    const cursor = { epoch: 'only', version: this.version };
    const lines = await this.box.git(
      this.repo,
      'for-each-ref',
      '--format=%(refname) %(objectname) %(*objectname)',
    );
    const listed = [...lines.split('\n').map((line) => line.split(' ')), ...Object.entries(this.extraRefs)];
    const refs = listed.map(([name, id = '', peeled = '']) => ({
      name: Buffer.from(name),
      id: raw(id),
      peeled: raw(peeled),
    }));
    const head = { name: Buffer.from('HEAD'), symref: Buffer.from('refs/heads/main') };
    return { cursor, objectFormat: 'sha1', complete: true, upstream: this.upstream, refs: [head, ...refs] };
  }

  private async fetch(call, { wants, haves }) {
    this.fetches++;
    const input = [...wants.map(hex), '--not', ...haves.map(hex), ''].join('\n');
    const pack = await this.box.gitBytes(this.repo, ['pack-objects', '--revs', '--stdout', '-q'], { input });
    await call.reply({ fetch: { objects: pack.readUInt32BE(8) } });
    await this.sendPack(call, pack);
    call.end();
  }
}
