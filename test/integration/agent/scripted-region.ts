import { generateKeyPairSync } from 'node:crypto';
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import http from 'node:http';
import https from 'node:https';
import { vi } from 'vitest';
import { WebSocketServer } from 'ws';
import { PinnedConnection } from '../../../agent/remote/pinned-connection.ts';
import { DhtError } from '../../../shared/errors.ts';
import { toMultiaddr } from '../../../shared/identity/address.ts';
import { IDENTITY_ROUTE, locatorOf, prove, rawPublicKey } from '../../../shared/identity/proof.ts';
import { encodePackets, FLUSH } from '../../../shared/protocol/pkt-line.ts';
import { answerCalls } from '../../support/agent-faulty-node.ts';
import { endorsed, type TestAuthority } from '../../support/federation-certificates.ts';
import type { Sandbox } from '../../support/sandbox.ts';

export const TOKEN = 'the-secret-token';
const AUTHORIZATION = `Basic ${btoa(`user:${TOKEN}`)}`;

const byOrigin = new Map<string, ScriptedRegion>();
const realProve = PinnedConnection.prototype.prove;
vi.spyOn(PinnedConnection.prototype, 'prove').mockImplementation(async function (...args) {
  await realProve.apply(this, args);
  return byOrigin.get(this.node.origin).latencyMs;
});

/**
 * A region of one node, with a real key and certificate, whose answers a test sets. It gives the answers and the
 * certificates that a real node cannot be made to. Its repository has one ref, whose value is the version.
 */
export class ScriptedRegion {
  readonly key = generateKeyPairSync('ed25519').privateKey;
  readonly locator = locatorOf(rawPublicKey(this.key));
  readonly file;
  certificate: Uint8Array | undefined;
  origin = '';
  /** The regions that it lists. */
  peers: ScriptedRegion[] = [this];
  revocations = new Uint8Array();
  holds = true;
  cursor = { epoch: 'first', version: 1 };
  /** `stale`, or the reason with which it refuses reads. */
  fault: string | undefined;
  /** By kind of request, what answers in place of the usual. */
  answers: Record<string, (call, request) => Promise<unknown>> = {};
  /** The server that it passes challenges on to. */
  relaysTo: ScriptedRegion | undefined;
  /** The round trip that an agent in this process measures, whatever the machine's load. */
  latencyMs = 1;
  challenges = 0;
  sawToken = false;
  /** The kind of each call so far. */
  readonly calls: string[] = [];

  private readonly subscriptions = new Set();
  private readonly sockets = new WebSocketServer({ noServer: true });
  private server: http.Server;

  constructor(
    readonly name: string,
    readonly authority: TestAuthority,
    certificateSeconds?: number,
  ) {
    this.file = authority.issue(name, certificateSeconds);
    this.certificate = endorsed(this.file, rawPublicKey(this.key));
  }

  get address() {
    return toMultiaddr(new URL(this.origin));
  }

  get url() {
    return new URL(`${this.origin.replace('//', `//user:${TOKEN}@`)}/team/project.git`);
  }

  async start(box: Sandbox, tls?: { cert: string; key: string }) {
    const admits = ({ headers }) =>
      (this.sawToken ||= Boolean(headers.authorization)) && headers.authorization === AUTHORIZATION;
    this.server = tls
      ? https.createServer({ cert: readFileSync(tls.cert), key: readFileSync(tls.key) })
      : http.createServer();
    this.server.on('request', (request, response) => {
      const isAdmitted = admits(request);
      const [, challenge] = IDENTITY_ROUTE.exec(request.url) ?? [];
      if (challenge) return this.answerChallenge(challenge, response);
      if (!isAdmitted) return void response.writeHead(401).end();
      response.writeHead(200, { 'content-type': 'application/x-git-upload-pack-advertisement' });
      response.end(encodePackets(['version 2', 'git-dht=1', FLUSH]));
    });
    this.server.on('upgrade', (request, socket, head) => {
      if (!admits(request)) return void socket.end('HTTP/1.1 401 Unauthorized\r\n\r\n');
      this.sockets.handleUpgrade(request, socket, head, (peer) => answerCalls(peer, this.serve.bind(this)));
    });
    await once(this.server.listen(0, '127.0.0.1'), 'listening');
    box.defer(() => this.stop());
    this.origin = `http${tls ? 's' : ''}://127.0.0.1:${this.server.address().port}`;
    byOrigin.set(this.origin, this);
    return this;
  }

  stop() {
    for (const peer of this.sockets.clients) peer.terminate();
    this.server.close().closeAllConnections();
  }

  count(kind: string) {
    return this.calls.filter((each) => each === kind).length;
  }

  /** Changes its state, and tells the subscribers. */
  set(changes: Partial<Pick<ScriptedRegion, 'fault' | 'cursor'>>) {
    Object.assign(this, changes);
    for (const call of this.subscriptions) this.sendRefs(call).catch((error) => call.fail(error));
  }

  private answerChallenge(challenge: string, response) {
    this.challenges++;
    const { key, address, certificate } = this.relaysTo ?? this;
    response.end(prove(key, challenge, address, certificate));
  }

  private async serve(call, request) {
    this.calls.push(request.kind);
    if (this.answers[request.kind]) await this.answers[request.kind](call, request);
    else if (request.nodes) await call.reply({ nodes: this.nodeList() });
    else await this.sendRefs(call);
    if (request.subscribe) this.subscriptions.add(call);
    else call.end();
  }

  private nodeList() {
    const listed = ({ name, locator, address }: ScriptedRegion) => [
      { name, locator, address, region: name, answering: name === this.name },
    ];
    const regions = this.peers.map((peer) => ({ name: peer.name, holds: peer.holds, nodes: listed(peer) }));
    const federation = { authority: this.authority.publicKey, revocations: this.revocations, regions };
    return { nodes: listed(this), federation };
  }

  private async sendRefs(call) {
    const { fault, cursor, name } = this;
    const message = `${name} cannot reach the home`;
    if (fault && fault !== 'stale') throw new DhtError(fault, message);
    const refs = [{ name: Buffer.from('refs/heads/main'), id: Buffer.alloc(20, cursor.version) }];
    const problems = fault ? [{ kind: 'stale', message, since: 1 }] : [];
    await call.reply({ refs: { cursor, objectFormat: 'sha1', complete: true, refs, problems } });
  }
}

/** Starts regions that list each other. */
export async function scriptedRegions(box: Sandbox, authority: TestAuthority, ...names: string[]) {
  const regions = await Promise.all(names.map((name) => new ScriptedRegion(name, authority).start(box)));
  for (const region of regions) region.peers = regions;
  return regions;
}
