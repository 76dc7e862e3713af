import type { Socket } from 'node:net';
import { CancellationTokenSource, ErrorCodes, ResponseError } from 'vscode-jsonrpc/node';
import type { MessageConnection } from 'vscode-jsonrpc/node';
import { DhtError } from '../../shared/errors.ts';
import { DHT_ERROR } from './api.ts';
import type { AgentEvent, Envelope, Method, Params, Progress, Result } from './api.ts';
import { versionError } from './greeting.ts';
import { rpcOver } from './rpc.ts';
import { joinSocket, startOrJoinSocket } from './socket.ts';
import type { AgentSocket, JoinOptions, StartOptions } from './socket.ts';

const GREETING = { mode: 'api', reasons: true };

export interface CallOptions {
  /** Cancels the call, which fails with CANCELLED once the agent has cleaned up. */
  signal?: AbortSignal;
  onProgress?: (progress: Progress) => void;
}

/** One connection to the agent's API, from `join` or `startOrJoin` until `close` or the agent's end. It never reconnects. */
export class AgentClient {
  /** The agent's package version, which may differ from this client's. */
  readonly agentVersion: string;
  /** Resolves when the connection ends, from either side. */
  readonly closed: Promise<void>;

  private readonly socket: Socket;
  private readonly rpc: MessageConnection;
  private readonly progress = new Map<number, CallOptions['onProgress']>();
  private readonly listeners = new Set<(event: AgentEvent) => void>();
  private lastToken = 0;

  /** Connects to the running agent, or returns undefined if there is none. */
  static async join(options?: JoinOptions): Promise<AgentClient | undefined> {
    const connected = await joinSocket(GREETING, options);
    return connected && new AgentClient(connected);
  }

  static async startOrJoin(options: StartOptions): Promise<AgentClient> {
    return new AgentClient(await startOrJoinSocket(GREETING, options));
  }

  private constructor({ socket, welcome }: AgentSocket) {
    this.socket = socket;
    this.agentVersion = welcome.agentVersion;
    this.rpc = rpcOver(socket);
    this.rpc.onNotification('progress', ({ token, value }: { token: number; value: Progress }) =>
      this.progress.get(token)?.(value),
    );
    this.rpc.onNotification('event', (event: AgentEvent) => {
      for (const listener of this.listeners) listener(event);
    });
    this.closed = new Promise((resolve) => socket.once('close', () => resolve()));
    void this.closed.then(() => this.rpc.dispose());
    this.rpc.listen();
    socket.resume();
  }

  get connected(): boolean {
    return !this.socket.destroyed;
  }

  async call<M extends Method>(method: M, params: Params<M>, options: CallOptions = {}): Promise<Result<M>> {
    const { signal, onProgress } = options;
    if (signal?.aborted) throw new DhtError('cancelled', 'the request was cancelled');
    const token = ++this.lastToken;
    const cancellation = new CancellationTokenSource();
    const cancel = (): void => cancellation.cancel();
    signal?.addEventListener('abort', cancel);
    this.progress.set(token, onProgress);
    try {
      const envelope: Envelope = { params, progressToken: onProgress && token };
      return await this.rpc.sendRequest(method, envelope, cancellation.token);
    } catch (error) {
      throw this.toError(error, method);
    } finally {
      signal?.removeEventListener('abort', cancel);
      this.progress.delete(token);
    }
  }

  /** Events arrive only after a call of `subscribe`. Returns a function that removes the listener. */
  onEvent(listener: (event: AgentEvent) => void): () => void {
    this.listeners.add(listener);
    return () => this.listeners.delete(listener);
  }

  /** Stops the agent, and resolves when it has finished its clean-up. */
  async stopAgent(): Promise<void> {
    await this.call('stop', {}).catch((error: DhtError) => {
      if (error.code !== 'UNAVAILABLE') throw error;
    });
    await this.closed;
  }

  /** Closes the connection, which cancels the open calls. */
  close(): void {
    this.socket.destroy();
  }

  private toError(error: unknown, method: string): DhtError {
    if (error instanceof ResponseError && error.code === DHT_ERROR) {
      const { data, message } = error as ResponseError<unknown>;
      // An agent of the first release sends only the code as the error's data.
      return DhtError.received(typeof data === 'object' ? { ...data } : { code: data, message });
    }
    if (error instanceof ResponseError && error.code === ErrorCodes.MethodNotFound)
      return versionError(this.agentVersion, `has no method "${method}"`);
    if (this.socket.writable) return DhtError.from(error);
    const advice = 'start it with: git dht agent start';
    return new DhtError('agent-not-running', 'the agent has stopped', { advice });
  }
}
