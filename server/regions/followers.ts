import { EventEmitter, once } from 'node:events';
import type { Logger } from 'pino';
import { Backoff } from '../../shared/async/backoff.ts';
import { coalesce } from '../../shared/async/coalesce.ts';
import { LinkedController } from '../../shared/async/signals.ts';
import { DhtError } from '../../shared/errors.ts';
import { rankNodes } from '../../shared/identity/rendezvous.ts';
import type { stored } from '../backend/records.ts';
import { ALIVE, servingNodes } from '../membership/registry.ts';
import { keyOf, nameIn, REPLICAS } from './records.ts';
import { deleteRecord, type StoreDependencies } from './replica-store.ts';
import type { Replica } from './replica.ts';

const RETRY_MS = 5000;

interface Dependencies extends StoreDependencies {
  open(name: string): Replica;
  /** Is called when a follower has reached the home, and when it has lost it. */
  onLive(replica: Replica): void;
  onLost(replica: Replica, homeRegion: string): void;
  log: Logger;
}

/** Keeps one replica subscribed to its home, until `stop`. */
export class Follower {
  /** The home has answered, and would send the next change. */
  isLive = false;
  /** Counts the home's answers, and the attempts that have ended. */
  changes = 0;
  /** The agents that are subscribed on this node. */
  subscribers = 0;
  isAssigned = false;
  private readonly events = new EventEmitter().setMaxListeners(0);
  private readonly backoff = new Backoff(100, 30_000);
  private readonly aborter: LinkedController;

  constructor(
    readonly replica: Replica,
    private readonly dependencies: Dependencies,
  ) {
    this.aborter = new LinkedController(dependencies.stopping);
    void this.run(this.aborter.signal);
  }

  /** Resolves once `changes` differs from `seen`. */
  async changeAfter(seen: number, signal: AbortSignal): Promise<void> {
    if (this.changes === seen) await once(this.events, 'change', { signal });
  }

  /** Ends the wait after a failure, because its cause may have gone. */
  wake(): void {
    this.backoff.reset();
    this.events.emit('wake');
  }

  stop(): void {
    this.aborter.unlink();
    this.aborter.abort();
  }

  private async run(signal: AbortSignal): Promise<void> {
    const { dependencies, replica, backoff } = this;
    const { name } = replica;
    let [home, lastProblem] = ['', ''];
    const onAnswer = (region: string): void => {
      if (!this.isLive) dependencies.onLive(replica);
      [this.isLive, home, lastProblem] = [true, region, ''];
      backoff.reset();
      this.changed();
    };
    while (!signal.aborted) {
      try {
        // Asking the home would make a replica again that has been evicted.
        if ((await dependencies.meta.get(keyOf(REPLICAS, name))) || this.subscribers > 0)
          await replica.follow(signal, onAnswer);
        if (!this.isLive) await deleteRecord(dependencies, name);
      } catch (error) {
        const { code, message } = DhtError.from(error);
        if (this.isLive && !signal.aborted) dependencies.onLost(replica, home);
        // The link reports a region that is out of reach, once for all its repositories.
        if (!signal.aborted && code !== 'UNAVAILABLE' && message !== lastProblem)
          dependencies.log.warn({ err: error, repository: name }, 'a replica cannot follow its home');
        lastProblem = message;
      }
      this.isLive = false;
      this.changed();
      const pause = new LinkedController(signal, AbortSignal.timeout(Math.ceil(backoff.next())));
      await once(this.events, 'wake', { signal: pause.signal }).catch(() => {});
      pause.unlink();
    }
  }

  private changed(): void {
    this.changes++;
    this.events.emit('change');
  }
}

/**
 * Runs a follower for each replica that rendezvous hashing assigns to this node, and for each to which an agent has
 * subscribed here.
 */
export class Followers {
  private readonly running = new Map<string, Follower>();

  constructor(private readonly dependencies: Dependencies) {}

  get(name: string): Follower | undefined {
    return this.running.get(name);
  }

  get all(): Follower[] {
    return [...this.running.values()];
  }

  /** Call `release` at the end. */
  acquire(name: string): Follower {
    const follower = this.ensure(name);
    follower.subscribers++;
    follower.wake();
    return follower;
  }

  release(follower: Follower): void {
    follower.subscribers--;
    this.stopIfUnused(follower);
  }

  async start(locator: string): Promise<void> {
    const { meta, links, state, log, stopping } = this.dependencies;
    /** The keys to look at. The prefix stands for all. */
    const changed = new Set<string>();
    let nodes: stored.NodeRecord[] = [];
    const isOurs = (name: string): boolean => rankNodes(nodes, name).at(0)?.locator === locator;
    const reconcile = async (key: string): Promise<void> => {
      if (key !== REPLICAS) {
        const name = nameIn(REPLICAS, key);
        return this.assign(name, isOurs(name) && (await meta.get(key)) !== undefined);
      }
      nodes = await servingNodes(meta);
      const names = new Set<string>();
      for await (const entry of meta.scan(REPLICAS)) names.add(nameIn(REPLICAS, entry.key));
      for (const name of [...this.running.keys(), ...names])
        this.assign(name, names.has(name) && isOurs(name));
    };
    const reconcileChanged = coalesce(async () => {
      for (const key of changed) {
        changed.delete(key);
        if (stopping.aborted) return;
        await reconcile(key).catch((err: unknown) => {
          if (!stopping.aborted) log.warn({ err }, 'the replicas cannot be listed');
          setTimeout(() => onChange(REPLICAS), RETRY_MS).unref();
        });
      }
    });
    const onChange = (key: string): void => {
      changed.add(key);
      void reconcileChanged();
    };
    const watches = await Promise.all([
      meta.watch(REPLICAS, onChange),
      meta.watch(ALIVE, () => onChange(REPLICAS)),
    ]);
    stopping.addEventListener('abort', () => watches.forEach((watch) => void watch.close()));
    onChange(REPLICAS);
    const wakeAll = (): void => this.running.forEach((follower) => follower.wake());
    links.events.on('change', wakeAll);
    state.events.on('change', wakeAll);
  }

  private assign(name: string, isAssigned: boolean): void {
    const follower = isAssigned ? this.ensure(name) : this.running.get(name);
    if (!follower) return;
    follower.isAssigned = isAssigned;
    this.stopIfUnused(follower);
  }

  private ensure(name: string): Follower {
    const follower = this.running.get(name) ?? new Follower(this.dependencies.open(name), this.dependencies);
    this.running.set(name, follower);
    return follower;
  }

  private stopIfUnused(follower: Follower): void {
    if (follower.isAssigned || follower.subscribers > 0) return;
    follower.stop();
    this.running.delete(follower.replica.name);
  }
}
