import type { EventEmitter } from 'node:events';
import type { Socket } from 'node:net';
import { ErrorCodes, ResponseError } from 'vscode-jsonrpc/node';
import { DhtError, toFailure } from '../../shared/errors.ts';
import { VERSION } from '../../shared/version.ts';
import { DHT_ERROR, type AgentEvent, type Envelope, type Method } from '../client/api.ts';
import { API_VERSION, readLine, versionError, writeLine, type Greeting } from '../client/greeting.ts';
import { rpcOver } from '../client/rpc.ts';
import type { HelperHost } from '../remote-helper/context.ts';
import { MODE as HELPER_MODE } from '../remote-helper/frames.ts';
import { serveRemoteHelper } from '../remote-helper/session.ts';
import type { Log } from './log.ts';
import type { CallContext, Handlers } from './methods/handler.ts';

/** A client that has this many notifications waiting has stopped reading. */
const MAX_UNSENT = 10_000;
/** The wait where the agent would delay an update of the editor. A window that reloads is mostly back by then. */
const UNUSED_MS = 3000;

interface ApiHost {
  handlers: Handlers;
  events: EventEmitter<{ event: [AgentEvent] }>;
  log: Log;
  tasks: ClientTasks;
  onGreeting: (greeting: Greeting) => void;
}

/** Reads a client's greeting, and serves the API or the remote helper's protocol, as the greeting asks. */
export async function serveClient(socket: Socket, api: ApiHost, helper: HelperHost): Promise<void> {
  // Each error is followed by a close, which both modes listen for.
  socket.on('error', () => {});
  const welcome = { agentVersion: VERSION, pid: process.pid };
  try {
    const greeting = (await readLine(socket)) as Greeting | null;
    if (api.tasks.closed) {
      socket.destroy();
      return;
    }
    // The API is open to every version, so that any client can at least stop this agent.
    if (greeting?.mode !== 'api' && (greeting?.mode !== HELPER_MODE || greeting.version !== API_VERSION))
      throw versionError(VERSION, 'cannot serve this command');
    api.onGreeting(greeting);
    writeLine(socket, welcome);
    if (greeting.mode === 'api') serveApi(socket, api, greeting);
    else serveRemoteHelper(socket, helper, greeting);
  } catch (error) {
    writeLine(socket, { ...welcome, error: toFailure(error) });
    socket.destroySoon();
  }
}

/** Serves JSON-RPC to one client. Its calls are cancelled when it leaves. */
function serveApi(socket: Socket, { handlers, events, log, tasks }: ApiHost, greeting: Greeting): void {
  const rpc = rpcOver(socket);
  const calls = new Set<AbortController>();
  const cancel = (call: AbortController): void =>
    call.abort(new DhtError('cancelled', 'the request was cancelled'));
  let unsent = 0;
  const notify = (method: string, params: object): void => {
    if (++unsent > MAX_UNSENT) socket.destroy();
    if (!socket.destroyed) void rpc.sendNotification(method, params).finally(() => unsent--);
  };
  const forward = (event: AgentEvent): void => notify('event', event);

  rpc.onRequest(async (method, envelope, token) => {
    const understood = greeting.version === API_VERSION || method === 'stop' || method === 'info';
    if (!understood || !Object.hasOwn(handlers, method))
      throw new ResponseError(ErrorCodes.MethodNotFound, `unknown method ${method}`);
    const { params, progressToken } = (envelope ?? {}) as Envelope;
    const call = new AbortController();
    calls.add(call);
    if (token.isCancellationRequested) cancel(call);
    token.onCancellationRequested(() => cancel(call));
    const context: CallContext = {
      signal: call.signal,
      onProgress(value) {
        if (progressToken !== undefined) notify('progress', { token: progressToken, value });
      },
      subscribe() {
        if (!socket.destroyed) events.off('event', forward).on('event', forward);
      },
    };
    try {
      const handler = handlers[method as Method] as (params: unknown, context: CallContext) => unknown;
      return await tasks.perform(call, () => handler(params ?? {}, context));
    } catch (cause) {
      if (!(cause instanceof DhtError) && !call.signal.aborted) log.error(cause);
      const failure = toFailure(call.signal.aborted ? call.signal.reason : cause);
      throw new ResponseError(DHT_ERROR, failure.message, greeting.reasons === true ? failure : failure.code);
    } finally {
      calls.delete(call);
    }
  });

  socket.once('close', () => {
    events.off('event', forward);
    calls.forEach(cancel);
    rpc.dispose();
  });
  rpc.listen();
  socket.resume();
}

/** Returns a function that is given each client's socket. `unused` is called once none has been open for `graceMs`. */
export function whenUnused(unused: () => void, graceMs = UNUSED_MS): (socket: Socket) => void {
  let clients = 0;
  const timer = setTimeout(() => clients === 0 && unused(), graceMs);
  return (socket) => {
    clients++;
    socket.once('close', () => --clients === 0 && timer.refresh());
  };
}

const stopping = (): DhtError => new DhtError('agent-stopping', 'the agent is stopping; try again');

/** Tracks the work that the agent does for clients, so that `close` can abort it and wait for its clean-up. */
export class ClientTasks {
  /** Set by `close`, after which no task starts. */
  closed = false;
  private readonly tasks = new Map<AbortController, Promise<unknown>>();

  async perform<T>(aborter: AbortController, work: () => T | Promise<T>): Promise<T> {
    if (this.closed) throw stopping();
    const task = Promise.resolve().then(work);
    this.tasks.set(aborter, task);
    try {
      return await task;
    } finally {
      this.tasks.delete(aborter);
    }
  }

  async close(): Promise<void> {
    this.closed = true;
    for (const aborter of this.tasks.keys()) aborter.abort(stopping());
    await Promise.allSettled(this.tasks.values());
  }
}
