import { once } from 'node:events';
import { createServer, STATUS_CODES, type IncomingMessage } from 'node:http';
import type { Duplex } from 'node:stream';
import { setImmediate } from 'node:timers/promises';
import { WebSocketServer, type WebSocket } from 'ws';
import { DhtError } from '../../shared/errors.ts';
import type { Call } from '../../shared/rpc/call.ts';
import { SUBPROTOCOL, type wire } from '../../shared/rpc/messages.ts';
import { Multiplexer } from '../../shared/rpc/multiplexer.ts';
import type { HttpAuthentication, Peer } from '../http/authentication.ts';
import { refusal } from '../http/refusal.ts';
import { MIB, OverLimit, type Limits } from '../limits.ts';
import type { Hint } from '../regions/records.ts';
import type { Dispatcher } from '../service/dispatcher.ts';
import type { Forwarder } from '../service/regions/forwarder.ts';
import type { RequestContext, RequestInfo } from '../service/request-context.ts';
import type { CallHandlers, CallKind } from './calls.ts';

const MAX_OPEN_CALLS = 256;
/** A peer is pinged this often, and dropped once it has sent nothing for this many pings. */
const PING_MS = 30_000;
const MISSED_PINGS = 4;
/** With this much unsent, a connection's calls wait. The system's buffer of the socket keeps the network busy. */
const CONGESTED_BYTES = 256 * 1024;
/** With this much unsent, it is no longer read. */
const MAX_UNSENT_BYTES = 16 * MIB;
const GOING_AWAY = 1001;
const PROTOCOL_ERROR = 1002;

/**
 * Accepts WebSocket connections, each to one repository, and dispatches their calls. A node that stops gracefully
 * calls `endSubscriptions`, drains the dispatcher, and calls `flush`. `close` drops the connections that are left.
 */
export class WebSocketFrontEnd {
  private readonly subscriptions = new Set<Call>();
  private readonly server: WebSocketServer;

  constructor(
    private readonly authentication: HttpAuthentication,
    private readonly dispatcher: Dispatcher,
    private readonly handlers: CallHandlers,
    private readonly limits: Limits,
    private readonly forwarder?: Forwarder,
  ) {
    forwarder?.receive('wire', ({ caller, ...info }, { frames }, request) => {
      failWhenIdle(frames, limits);
      return this.answer(frames, request, { ...info, caller: caller! });
    });
    const maxPayload = limits.messageMib * MIB;
    this.server = new WebSocketServer({ noServer: true, maxPayload, handleProtocols: () => SUBPROTOCOL });
  }

  /** `known` is the peer, if another protocol has authenticated it. */
  async upgrade(request: IncomingMessage, socket: Duplex, head: Buffer, known?: Peer): Promise<void> {
    // An error is followed by 'close'.
    socket.on('error', () => {});
    try {
      const peer = known ?? (await this.identify(request));
      if (!request.headers['sec-websocket-protocol']?.split(/\s*,\s*/).includes(SUBPROTOCOL)) {
        const message = `this node speaks the subprotocol ${SUBPROTOCOL}; upgrade the older side`;
        throw new DhtError('unsupported-version', message, { subprotocol: SUBPROTOCOL });
      }
      this.server.handleUpgrade(request, socket, head, (connection) => this.serve(connection, socket, peer));
    } catch (error) {
      refuse(socket, DhtError.from(error));
    }
  }

  /** Serves one WebSocket on a stream that another protocol carries. It answers no other HTTP request there. */
  serveStream(stream: Duplex, peer: Peer): void {
    const parser = createServer(() => stream.destroy());
    parser.on('upgrade', (request, _, head) => void this.upgrade(request, stream, head, peer));
    parser.emit('connection', stream);
  }

  /** Tells the agents at once that the node is stopping, so that they switch nodes before their next request. */
  endSubscriptions(): void {
    for (const call of this.subscriptions) call.fail(new DhtError('node-stopping', 'this node is stopping'));
  }

  /** Closes each connection after what it has been sent, and resolves when they are closed or `signal` aborts. */
  async flush(signal: AbortSignal): Promise<void> {
    // A call ends one turn of the event loop after its work does.
    await setImmediate();
    const closed = once(this.server, 'close', { signal }).catch(() => {});
    this.server.close();
    for (const connection of this.server.clients) connection.close(GOING_AWAY, 'this node is stopping');
    await closed;
  }

  close(): void {
    for (const connection of this.server.clients) connection.terminate();
  }

  private async identify(request: IncomingMessage): Promise<Peer> {
    const path = request.url === '/' ? undefined : (request.url ?? '');
    const peer = await this.authentication.identifyUpgrade(request, path);
    // The name is empty on a connection that only lists repositories.
    return path === undefined ? { ...peer, name: '' } : peer;
  }

  private async answer(call: Call, request: wire.Request, peer: Peer): Promise<void> {
    const { kind } = request;
    if (!kind)
      throw new DhtError('unsupported-version', 'this node does not know that request; upgrade the node');
    if (!peer.name && kind !== 'list')
      throw new DhtError('invalid-repository-name', 'the URL names no repository; use /TEAM/NAME.git');
    if (kind === 'subscribe') this.subscriptions.add(call);
    const handle = <Kind extends CallKind>(name: Kind, context: RequestContext): Promise<void> =>
      this.handlers[name](call, context, request[name]!);
    const info = { ...peer, operation: kind };
    // A forced move is for a home that is lost.
    const forward = request.move?.force ? undefined : (home: Hint) => this.forward(call, request, info, home);
    await this.dispatcher
      .dispatch(info, (context) => handle(kind, context), { forward })
      .finally(() => this.subscriptions.delete(call));
  }

  private forward(call: Call, request: wire.Request, info: RequestInfo, home: Hint): Promise<void> {
    const fields = {
      protocol: 'wire',
      signal: call.signal,
      client: { [request.kind!]: request[request.kind!] },
    };
    return this.forwarder!.send(info, home, fields, async ({ frames }) => {
      const sendPack = async (): Promise<void> => {
        for await (const { data } of call) if (data) await frames.write(data);
        frames.end();
      };
      if (request.push) sendPack().catch(() => frames.cancel());
      for await (const { reply, data } of frames) await (reply ? call.reply(reply) : call.write(data));
    });
  }

  private serve(connection: WebSocket, socket: Duplex, peer: Peer): void {
    const calls: Multiplexer = new Multiplexer(
      (message) => connection.send(message),
      (call, request) => {
        if (calls.openCalls > MAX_OPEN_CALLS) {
          const message = `a connection may have ${MAX_OPEN_CALLS} open calls; wait for some to end`;
          return call.fail(new DhtError('too-many-calls', message, { limit: MAX_OPEN_CALLS }));
        }
        failWhenIdle(call, this.limits);
        this.answer(call, request, peer).then(
          () => call.end(),
          (error: unknown) => call.fail(DhtError.from(error)),
        );
      },
      {
        sendJoined(head, tail) {
          connection.send(head, { fin: false });
          connection.send(tail, { fin: true });
        },
        isCongested: () => socket.writableLength > CONGESTED_BYTES,
      },
    );
    const { signal } = peer.caller;
    const disconnect = (): void => {
      calls.close(DhtError.from(signal.reason));
      connection.terminate();
    };
    if (signal.aborted) return disconnect();
    signal.addEventListener('abort', disconnect);
    let missed = 0;
    const pinger = setInterval(
      () => (++missed > MISSED_PINGS ? connection.terminate() : connection.ping()),
      PING_MS,
    );
    socket.on('data', () => {
      missed = 0;
      // Failures and pongs need no credit, so a peer that never reads could pile them up.
      if (socket.writableLength > MAX_UNSENT_BYTES) connection.pause();
    });
    socket.on('drain', () => {
      if (connection.isPaused) connection.resume();
      calls.resume();
    });
    connection.on('message', (message: Buffer) => {
      try {
        calls.receive(message);
      } catch (error) {
        const failure = DhtError.from(error);
        calls.close(failure);
        connection.close(PROTOCOL_ERROR, failure.message.slice(0, 100));
      }
    });
    // An error is followed by 'close'.
    connection.on('error', () => {});
    connection.on('close', () => {
      clearInterval(pinger);
      signal.removeEventListener('abort', disconnect);
      calls.close(new DhtError('client-left', 'the client left'));
    });
  }
}

/** Fails a call whose client neither sends nor reads while the node waits for it. */
function failWhenIdle(call: Call, limits: Limits): void {
  const checks = 4;
  let silent = 0;
  let moved = 0;
  const check = (): void => {
    const before = moved;
    moved = call.bytesSent + call.bytesReceived;
    silent = call.waitsForPeer && moved === before ? silent + 1 : 0;
    if (silent === checks) call.fail(new OverLimit(limits, 'silenceSeconds'));
  };
  const timer = setInterval(check, (limits.silenceSeconds * 1000) / checks);
  void call.over.then(() => clearInterval(timer));
}

function refuse(socket: Duplex, error: DhtError): void {
  const { status, headers, body } = refusal(error);
  const fields = Object.entries({ ...headers, Connection: 'close' }).map((field) => field.join(': '));
  const response = [`HTTP/1.1 ${status} ${STATUS_CODES[status]}`, ...fields, '', body].join('\r\n');
  socket.end(response, () => socket.destroy());
}
