import { EventEmitter } from 'node:events';
import { DhtError } from '../../shared/errors.ts';
import type { AgentEvent } from '../client/api.ts';
import { ConnectionPool } from '../remote/pool.ts';
import { ExchangeLog } from '../transfer/exchange-log.ts';
import { MachinePacks } from '../pack-cache/machine-packs.ts';
import type { Log } from './log.ts';
import { Registry } from './registry.ts';

/** The parts of a running daemon, and its way to stop. */
export class Agent {
  readonly startedAt = Date.now();
  readonly events = new EventEmitter<{ event: [AgentEvent] }>().setMaxListeners(0);
  readonly pool: ConnectionPool;
  readonly exchanges: ExchangeLog;
  readonly packs: MachinePacks;
  readonly registry: Registry;
  /** Resolves with the reason. */
  readonly stopRequested: Promise<string>;
  requestStop!: (reason: string) => void;

  private readonly tasks = new Map<AbortController, Promise<unknown>>();
  private closing = false;

  constructor(
    readonly home: string,
    readonly log: Log,
  ) {
    this.stopRequested = new Promise((resolve) => (this.requestStop = resolve));
    this.pool = new ConnectionPool(home, (line) => log.write(line));
    this.exchanges = new ExchangeLog(home, (event) => this.events.emit('event', event));
    this.packs = new MachinePacks(home, this.pool, (line) => log.write(line));
    this.registry = new Registry({
      home,
      pool: this.pool,
      exchanges: this.exchanges,
      log: (line) => log.write(line),
      emit: (event) => this.events.emit('event', event),
    });
  }

  get stopping(): boolean {
    return this.closing;
  }

  /** Runs a client's work. A stopping agent aborts it, and waits for it to clean up. */
  async perform<T>(aborter: AbortController, work: () => T | Promise<T>): Promise<T> {
    if (this.closing) throw stopping();
    const task = Promise.resolve().then(work);
    this.tasks.set(aborter, task);
    try {
      return await task;
    } finally {
      this.tasks.delete(aborter);
    }
  }

  async close(): Promise<void> {
    this.closing = true;
    for (const aborter of this.tasks.keys()) aborter.abort(stopping());
    await Promise.allSettled([...this.tasks.values(), this.registry.close()]);
    this.pool.close();
  }
}

function stopping(): DhtError {
  return new DhtError('agent-stopping', 'the agent is stopping; try again');
}
