import type { Socket } from 'node:net';
import WebSocket from 'ws';
import { DhtError } from '../../shared/errors.ts';
import { MAX_MESSAGE_BYTES, SUBPROTOCOL } from '../../shared/rpc/messages.ts';
import { Multiplexer } from '../../shared/rpc/multiplexer.ts';
import { Line } from '../network/dial.ts';
import { CONNECT_TIMEOUT_MS, refusal, statedReason, unreachable, type Endpoint } from './discovery.ts';
import { every } from './shared-timer.ts';
import { Watchdog } from './watchdog.ts';

/** A node is given up after this many pings in a row without a byte from it. */
const SILENT_PINGS = 2;
/** A node that is watched closely is pinged after two ticks without a byte, and is in doubt after three. */
const TICKS_TO_PING = 2;
const MESSAGE_TOO_BIG = 1009;

export interface SocketOptions {
  pingMs: number;
  /** Closes the socket. */
  signal: AbortSignal;
  /** Called once, before the open calls fail, if the socket had opened. */
  onClose: (failure: DhtError) => void;
  watchClosely: () => boolean;
  /** Called whenever bytes come. */
  onHeard: () => void;
  /** Called while a node that is watched closely is in doubt. */
  onSilence: () => void;
}

/** Opens a WebSocket to a node. */
export function openSocket(
  { url, headers, missing, network, line = new Line(network, new URL(url)) }: Endpoint,
  options: SocketOptions,
): Promise<Multiplexer> {
  const { pingMs, signal, onClose, watchClosely, onHeard, onSilence } = options;
  signal.throwIfAborted();
  const socket = new WebSocket(url.replace(/^http/, 'ws'), SUBPROTOCOL, {
    headers: { ...headers, ...network.headers },
    agent: line.agent,
    maxPayload: MAX_MESSAGE_BYTES,
    perMessageDeflate: false,
  });
  const calls = new Multiplexer((message) => socket.send(message));
  let failure: DhtError | undefined;
  let transport: Socket;
  let stopPinging: (() => void) | undefined;
  let watchdog: Watchdog | undefined;
  const fail = (error: DhtError): void => {
    failure ??= error;
    socket.terminate();
    line.close();
  };
  const late = setTimeout(() => fail(unreachable(url, new Error('it does not answer'))), CONNECT_TIMEOUT_MS);
  const abort = (): void => fail(DhtError.from(signal.reason));
  signal.addEventListener('abort', abort);

  return new Promise((resolve, reject) => {
    socket.on('upgrade', (response) => (transport = response.socket));
    socket.on('unexpected-response', (_, response) => {
      const { statusCode = 0 } = response;
      const status = missing && statusCode !== 401 && statusCode < 500 ? 404 : statusCode;
      void statedReason(response).then((reason) => fail(refusal(url, status, reason)));
    });
    socket.on('error', (error) => fail(unreachable(url, error)));
    socket.on('message', (message: Buffer) => {
      // What came behind a refused message would make a call look whole without it.
      if (failure) return;
      try {
        calls.receive(message);
      } catch (error) {
        fail(DhtError.from(error));
      }
    });
    socket.on('open', () => {
      clearTimeout(late);
      // Any byte counts, because on a slow link a pong waits behind megabytes of pack.
      let heard = -1;
      let silent = 0;
      stopPinging = every(pingMs, () => {
        silent = transport.bytesRead === heard ? silent + 1 : 0;
        heard = transport.bytesRead;
        if (silent >= SILENT_PINGS) fail(new DhtError('timed-out', `${url} has stopped answering`));
        else socket.ping();
      });
      watchdog = new Watchdog(watchClosely, (ticks) => {
        if (ticks === TICKS_TO_PING) socket.ping();
        else if (ticks > TICKS_TO_PING) onSilence();
      });
      transport.on('data', () => {
        watchdog?.reset();
        onHeard();
      });
      resolve(calls);
    });
    socket.on('close', (status) => {
      if (status === MESSAGE_TOO_BIG) {
        const advice = "name fewer refs at a time, or ask the node's operator to raise it";
        failure ??= new DhtError(
          'too-large',
          `a message's size is over the limit of ${url} (--max-message-mib); ${advice}`,
        );
      }
      clearTimeout(late);
      signal.removeEventListener('abort', abort);
      failure ??= new DhtError('unreachable', `the connection to ${url} was closed`);
      if (!stopPinging) return reject(failure);
      stopPinging();
      watchdog?.stop();
      onClose(failure);
      calls.close(failure);
    });
  });
}
