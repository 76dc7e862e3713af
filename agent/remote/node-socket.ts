import type { Duplex } from 'node:stream';
import WebSocket from 'ws';
import { HttpClient, timedOut, USER_AGENT, type HttpResponse } from '../../platform/http/client.ts';
import { DhtError } from '../../shared/errors.ts';
import { MAX_MESSAGE_BYTES, SUBPROTOCOL } from '../../shared/rpc/messages.ts';
import { Multiplexer } from '../../shared/rpc/multiplexer.ts';
import { CONNECT_TIMEOUT_MS, readRefusal, unreachable, type Endpoint } from './discovery.ts';
import { every } from './shared-timer.ts';

/** The socket is closed after this many pings in a row without a byte from the node. */
const SILENT_PINGS = 2;
/** A closely watched node is pinged after this many watchdog ticks without a byte. `onSilence` follows a tick later. */
const TICKS_TO_PING = 2;
const MESSAGE_TOO_BIG = 1009;
const TICK_MS = 500;
/** How often an idle watchdog checks whether it is needed again. */
const IDLE_CHECK_MS = 1000;

interface SocketOptions {
  pingMs: number;
  /** Closes the socket. */
  signal: AbortSignal;
  /** Called once, before the open calls fail, if the socket had opened. */
  onClose: (failure: DhtError) => void;
  /** Whether the watchdog should run, which notices silence within seconds. */
  watchClosely: () => boolean;
  /** Called whenever bytes arrive. */
  onHeard: () => void;
  /** Called with the round trip of each regular ping. */
  onRoundTrip: (milliseconds: number) => void;
  /** Called at each tick while a closely watched node has not answered a ping. */
  onSilence: () => void;
}

/** Opens a WebSocket to a node. */
export function openSocket(endpoint: Endpoint, options: SocketOptions): Promise<Multiplexer> {
  const { url, headers, missing, network, connection = new HttpClient(network, new URL(url)) } = endpoint;
  const { pingMs, signal, onClose, watchClosely, onHeard, onRoundTrip, onSilence } = options;
  signal.throwIfAborted();
  // SSH has named the repository already, and its failures come with their reasons.
  const isSsh = url.startsWith('ssh:');
  const socket = new WebSocket(isSsh ? 'ws://localhost/' : url.replace(/^http/, 'ws'), SUBPROTOCOL, {
    headers: { 'user-agent': USER_AGENT, ...headers, ...network.headers },
    agent: connection.agent,
    maxPayload: MAX_MESSAGE_BYTES,
    perMessageDeflate: false,
  });
  const calls = new Multiplexer((message) => socket.send(message));
  let failure: DhtError | undefined;
  let transport: Duplex;
  let stopPinging: (() => void) | undefined;
  let watchdog: Watchdog | undefined;
  const fail = (error: DhtError): void => {
    failure ??= error;
    socket.terminate();
    connection.close();
  };
  const { timeoutMs = CONNECT_TIMEOUT_MS } = endpoint;
  const deadline = setTimeout(() => fail(unreachable(url, timedOut(timeoutMs))), timeoutMs);
  const abort = (): void => fail(DhtError.from(signal.reason));
  signal.addEventListener('abort', abort);

  return new Promise((resolve, reject) => {
    socket.on('upgrade', (response) => (transport = response.socket));
    socket.on('unexpected-response', (_, response) => {
      const { statusCode = 0 } = response;
      if (isUpgradeBlocked(response, missing)) return fail(webSocketBlocked(url, statusCode));
      // A host without the repository may not be a cluster at all, and may refuse the upgrade in any way.
      const status = missing && ![401, 429].includes(statusCode) && statusCode < 500 ? 404 : statusCode;
      void readRefusal(url, response, status).then(fail);
    });
    socket.on('error', (error) => fail(isSsh && error instanceof DhtError ? error : unreachable(url, error)));
    socket.on('message', (message: Buffer) => {
      // After a message was refused, later ones would make its call look complete without it.
      if (failure) return;
      try {
        calls.receive(message);
      } catch (error) {
        fail(DhtError.from(error));
      }
    });
    socket.on('open', () => {
      clearTimeout(deadline);
      // Any byte counts, because on a slow link a pong waits behind megabytes of pack.
      let hasHeard = true;
      let silent = 0;
      let pingedAt: number | undefined;
      stopPinging = every(pingMs, () => {
        silent = hasHeard ? 0 : silent + 1;
        hasHeard = false;
        if (silent >= SILENT_PINGS) fail(new DhtError('timed-out', `${url} has stopped answering`, { url }));
        else socket.ping();
        pingedAt ??= performance.now();
      });
      socket.on('pong', () => {
        if (pingedAt !== undefined) onRoundTrip(performance.now() - pingedAt);
        pingedAt = undefined;
      });
      watchdog = new Watchdog(watchClosely, (ticks) => {
        if (ticks === TICKS_TO_PING) socket.ping();
        else if (ticks > TICKS_TO_PING) onSilence();
      });
      transport.on('data', () => {
        hasHeard = true;
        watchdog?.reset();
        onHeard();
      });
      resolve(calls);
    });
    socket.on('close', (status) => {
      if (status === MESSAGE_TOO_BIG) {
        const advice = "name fewer refs at a time, or ask the node's operator to raise it";
        const cause = `a message's size is over the limit of ${url} (--max-message-mib)`;
        failure ??= new DhtError('too-large', cause, { url, advice });
      }
      clearTimeout(deadline);
      signal.removeEventListener('abort', abort);
      failure ??= new DhtError('unreachable', `the connection to ${url} was closed`, { url });
      if (!stopPinging) return reject(failure);
      stopPinging();
      watchdog?.stop();
      onClose(failure);
      calls.close(failure);
    });
  });
}

/** Whether a proxy has refused the upgrade or dropped its headers. Unless `missing`, a cluster has just answered here. */
function isUpgradeBlocked({ statusCode = 0, headers }: HttpResponse, missing: boolean): boolean {
  const reason = headers['git-dht-reason'];
  if (reason || missing) return reason === 'websocket-blocked';
  // A node of the first release sends no reason, but explains each refusal in plain text.
  if (statusCode === 400 || statusCode === 403)
    return !headers['content-type']?.startsWith('text/plain') && !headers['retry-after'];
  return statusCode < 400 || [404, 405, 426, 501].includes(statusCode);
}

function webSocketBlocked(url: string, status: number): DhtError {
  const advice = 'have the proxy pass on the Upgrade and Connection headers, over HTTP/1.1';
  const problem = `${url} is a cluster, but a proxy on the way does not let WebSocket connections through`;
  return new DhtError('websocket-blocked', problem, { url, status, advice });
}

/** Until `stop`, calls `onTick` twice a second while `needed`, with the number of ticks since the last `reset`. */
class Watchdog {
  private timer: NodeJS.Timeout | undefined;
  private stopIdleCheck: (() => void) | undefined;
  private ticks = 0;

  constructor(
    private readonly needed: () => boolean,
    private readonly onTick: (ticks: number) => void,
  ) {
    this.start();
  }

  reset(): void {
    this.ticks = 0;
    this.timer?.refresh();
  }

  stop(): void {
    clearInterval(this.timer);
    this.timer = undefined;
    this.stopIdleCheck?.();
  }

  private start(): void {
    this.timer = setInterval(() => (this.needed() ? this.onTick(++this.ticks) : this.idle()), TICK_MS);
  }

  private idle(): void {
    this.stop();
    this.stopIdleCheck = every(IDLE_CHECK_MS, this.resumeIfNeeded);
  }

  private readonly resumeIfNeeded = (): void => {
    if (!this.needed()) return;
    this.stop();
    this.start();
  };
}
