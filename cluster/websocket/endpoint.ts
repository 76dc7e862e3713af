import { STATUS_CODES, type IncomingMessage } from 'node:http';
import type { Duplex } from 'node:stream';
import { WebSocketServer, type WebSocket } from 'ws';
import { printable } from '../../shared/bytes.ts';
import { DhtError } from '../../shared/errors.ts';
import { MAX_MESSAGE_BYTES, SUBPROTOCOL } from '../../shared/wire/messages.ts';
import { Multiplexer } from '../../shared/wire/multiplexer.ts';
import { reportFailure } from '../failures.ts';
import { refuseWebPages } from '../http/guard.ts';
import { STATUSES } from '../http/routes.ts';
import { repositoryName } from '../repository/name-index.ts';
import type { Repository } from '../repository/repository.ts';
import { serveCall } from './calls.ts';

const MAX_OPEN_CALLS = 256;
/** A peer is pinged this often, and dropped once it has sent nothing for this many pings. */
const PING_MS = 30_000;
const MISSED_PINGS = 4;
const PROTOCOL_ERROR = 1002;

/** Accepts WebSocket connections, each to one repository. */
export class Endpoint {
  private readonly server = new WebSocketServer({
    noServer: true,
    maxPayload: MAX_MESSAGE_BYTES,
    handleProtocols: () => SUBPROTOCOL,
  });

  constructor(private readonly open: (name: string) => Repository) {}

  upgrade(request: IncomingMessage, socket: Duplex, head: Buffer): void {
    try {
      refuseWebPages(request);
      const name = repositoryName(request.url ?? '');
      if (!request.headers['sec-websocket-protocol']?.split(/\s*,\s*/).includes(SUBPROTOCOL)) {
        throw new DhtError(
          'UNSUPPORTED',
          `this node speaks the subprotocol ${SUBPROTOCOL}; upgrade the older side`,
        );
      }
      this.server.handleUpgrade(request, socket, head, (connection) => this.serve(connection, socket, name));
    } catch (error) {
      refuse(socket, DhtError.from(error));
    }
  }

  close(): void {
    for (const connection of this.server.clients) connection.terminate();
  }

  private serve(connection: WebSocket, socket: Duplex, name: string): void {
    const calls: Multiplexer = new Multiplexer(
      (message) => connection.send(message),
      (call, request) => {
        if (calls.openCalls > MAX_OPEN_CALLS) {
          return call.fail(
            new DhtError('LIMIT', `a connection may have ${MAX_OPEN_CALLS} open calls; wait for some to end`),
          );
        }
        const repository = this.open(name);
        serveCall(call, repository, request).then(
          () => call.end(),
          (error: unknown) => call.signal.aborted || call.fail(reportFailure(repository, error)),
        );
      },
    );
    let missed = 0;
    const pinger = setInterval(
      () => (++missed > MISSED_PINGS ? connection.terminate() : connection.ping()),
      PING_MS,
    );
    socket.on('data', () => (missed = 0));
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
      calls.close(new DhtError('CANCELLED', 'the client left'));
    });
  }
}

function refuse(socket: Duplex, { code, message }: DhtError): void {
  const body = `${printable(message)}\n`;
  const headers = [
    'Connection: close',
    'Content-Type: text/plain; charset=utf-8',
    `Content-Length: ${Buffer.byteLength(body)}`,
  ];
  socket.on('error', () => {});
  socket.end(
    [`HTTP/1.1 ${STATUSES[code]} ${STATUS_CODES[STATUSES[code]]}`, ...headers, '', body].join('\r\n'),
    () => socket.destroy(),
  );
}
