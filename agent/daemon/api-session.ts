import type { EventEmitter } from 'node:events';
import type { Socket } from 'node:net';
import { ErrorCodes, ResponseError } from 'vscode-jsonrpc/node';
import { DhtError, toFailure } from '../../shared/errors.ts';
import { DHT_ERROR, type AgentEvent, type Envelope, type Method } from '../client/api.ts';
import { API_VERSION, type Greeting } from '../client/greeting.ts';
import { rpcOver } from '../client/rpc.ts';
import type { ClientTasks } from './client-tasks.ts';
import type { Log } from './log.ts';
import type { CallContext, Handlers } from './methods/handler.ts';

/** A client that has this many notifications waiting has stopped reading. */
const MAX_UNSENT = 10_000;

interface ApiOptions {
  handlers: Handlers;
  events: EventEmitter<{ event: [AgentEvent] }>;
  log: Log;
  tasks: ClientTasks;
}

/** Serves JSON-RPC to one client. Its calls are cancelled when it leaves. */
export function serveApi(
  socket: Socket,
  { handlers, events, log, tasks }: ApiOptions,
  greeting: Greeting,
): void {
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
