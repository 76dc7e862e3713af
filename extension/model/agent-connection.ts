import { existsSync, mkdirSync, rmSync, watch, writeFileSync, type FSWatcher } from 'node:fs';
import * as vscode from 'vscode';
import { AgentClient, type CallOptions } from '../../agent/client/agent-client.ts';
import type { AgentEvent, Method, Params, RepositoryStatus, Result } from '../../agent/client/api.ts';
import { agentHome, stoppedPath } from '../../agent/client/paths.ts';
import type { JoinOptions } from '../../agent/client/socket.ts';
import { findGit } from '../../platform/spawn-git.ts';
import { DhtError } from '../../shared/errors.ts';
import { gitExtension } from './git-extension.ts';
import { setting } from './settings.ts';

function requireEnabled(): void {
  if (!setting('enabled')) throw new DhtError('turned-off', 'Git DHT is turned off in the settings');
}

/**
 * This window's connection to the agent, with the last status of each registered repository. It lasts as long as
 * the extension. When the agent stops, it waits for the next one to start and connects to that.
 */
export class AgentConnection implements vscode.Disposable {
  /** The statuses by Git directory. The map is empty while the agent is down. */
  readonly statuses = new Map<string, RepositoryStatus>();
  /** Why the last attempt to reach the agent failed. */
  failure: DhtError | undefined;

  private readonly changes = new vscode.EventEmitter<void>();
  private readonly events = new vscode.EventEmitter<AgentEvent>();
  private readonly closing = new AbortController();
  private current: AgentClient | undefined;
  private attempts: Promise<unknown> = Promise.resolve();
  private starts = 0;
  private watcher: FSWatcher | undefined;

  /** Fires when `state` may have changed. */
  readonly onDidChange = this.changes.event;
  readonly onEvent = this.events.event;

  constructor(readonly daemonPath: string) {}

  get state(): 'up' | 'starting' | 'down' {
    return this.current ? 'up' : this.starts > 0 ? 'starting' : 'down';
  }

  get agentVersion(): string | undefined {
    return this.current?.agentVersion;
  }

  /** Calls the agent without starting it, as background work must. The call fails while the agent is down. */
  async call<M extends Method>(method: M, params: Params<M>, options?: CallOptions): Promise<Result<M>> {
    if (!this.current) throw new DhtError('agent-not-running', 'the agent is not running');
    return this.current.call(method, params, options);
  }

  /** Connects to the agent, and starts it if it is not running. A command calls this first. */
  async start(): Promise<AgentClient> {
    requireEnabled();
    if (this.current) return this.current;
    rmSync(stoppedPath(agentHome()), { force: true });
    return this.launch(false);
  }

  /** Like `start`, for a start that the user has not asked for. After `stop`, in any window, it only joins. */
  async startUnlessStopped(): Promise<void> {
    if (this.current) return;
    // A failure to start is recorded, and the views show it.
    await (existsSync(stoppedPath(agentHome())) ? this.join() : this.launch(false).catch(() => {}));
  }

  /** Stops the agent until a command starts it. Returns false if none was running. */
  async stop(): Promise<boolean> {
    const home = agentHome();
    await this.attempts;
    mkdirSync(home, { recursive: true, mode: 0o700 });
    writeFileSync(stoppedPath(home), '');
    const client = await this.anyAgent();
    await client?.stopAgent();
    return client !== undefined;
  }

  /** Replaces the running agent, of whatever version, with the one in this extension. */
  async restart(): Promise<void> {
    requireEnabled();
    rmSync(stoppedPath(agentHome()), { force: true });
    await this.launch(true);
  }

  /** Connects to the agent if one is running, and otherwise as soon as one starts. */
  async join(): Promise<void> {
    await this.attempt((options) => AgentClient.join(options)).catch(() => {});
  }

  dispose(): void {
    this.closing.abort();
    this.watcher?.close();
    this.changes.dispose();
    this.events.dispose();
    this.current?.close();
  }

  private async launch(replace: boolean): Promise<AgentClient> {
    const { daemonPath } = this;
    this.starts++;
    this.changes.fire();
    try {
      const old = replace ? await this.anyAgent() : undefined;
      // An agent that was to outlive the editor is replaced by one that does.
      const keep = (await old?.call('info', {}).catch(() => undefined))?.stopsWithEditor === false;
      await old?.stopAgent();
      const client = await this.attempt((options) => AgentClient.startOrJoin({ ...options, daemonPath }));
      if (keep) (await AgentClient.join({ keep }))?.close();
      return client!;
    } finally {
      this.starts--;
      this.changes.fire();
    }
  }

  /** A connection to the running agent, even if it cannot serve this extension. */
  private async anyAgent(): Promise<AgentClient | undefined> {
    return this.current ?? AgentClient.join({ signal: this.closing.signal });
  }

  /** Connects through `open` unless an earlier attempt has succeeded. Attempts run one at a time. */
  private attempt(
    open: (options: JoinOptions) => Promise<AgentClient | undefined>,
  ): Promise<AgentClient | undefined> {
    const attempt = this.attempts.then(async () => {
      if (this.current?.connected) return this.current;
      this.watchHome();
      try {
        // A command may have activated this extension before the Git extension has found its git.
        await gitExtension().catch(() => {});
        const client = await open({ signal: this.closing.signal, editor: { git: findGit() } });
        if (client) await this.adopt(client);
        return client;
      } catch (error) {
        throw (this.failure = DhtError.from(error));
      } finally {
        this.changes.fire();
      }
    });
    this.attempts = attempt.catch(() => {});
    return attempt;
  }

  private async adopt(client: AgentClient): Promise<void> {
    const early: AgentEvent[] = [];
    client.onEvent((event) => (this.current === client ? this.receive(event) : early.push(event)));
    try {
      const { repositories } = await client.call('subscribe', {});
      this.closing.signal.throwIfAborted();
      this.statuses.clear();
      for (const status of repositories) this.statuses.set(status.gitDir, status);
    } catch (error) {
      client.close();
      throw error;
    }
    this.current = client;
    this.failure = undefined;
    this.watcher?.close();
    for (const event of early) this.receive(event);
    void client.closed.then(() => {
      if (this.current !== client) return;
      this.current = undefined;
      this.statuses.clear();
      this.changes.fire();
      if (!this.closing.signal.aborted) void this.join();
    });
  }

  private receive(event: AgentEvent): void {
    if (event.type === 'status') this.statuses.set(event.repository.gitDir, event.repository);
    if (event.type === 'unregistered') this.statuses.delete(event.gitDir);
    this.events.fire(event);
  }

  /** An agent writes to its log as soon as it listens, so one that starts elsewhere is noticed without polling. */
  private watchHome(): void {
    this.watcher?.close();
    if (this.closing.signal.aborted) return;
    try {
      const watcher = watch(agentHome(), () => {
        watcher.close();
        void this.join();
      });
      this.watcher = watcher.on('error', () => watcher.close());
    } catch {
      // No agent has ever run. The next command or repository starts one.
    }
  }
}
