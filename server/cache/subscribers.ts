import { coalesce } from '../../shared/async/coalesce.ts';
import { untilAborted, LinkedController } from '../../shared/async/signals.ts';
import type { MetadataStore, Watch } from '../backend/metadata-store.ts';
import { CACHED_CHANGES } from './records.ts';

/** Asks the host with one subscriber's credentials, and sends what is new. Resolves to whether anything was. */
type Check = () => Promise<boolean>;

interface Group {
  /** The subscriber that polls next is the first. */
  checks: Set<Check>;
  watch: Promise<Watch>;
  timer: NodeJS.Timeout;
}

/**
 * Decides when the subscribers of cached copies ask their host. A copy's subscribers take turns to poll, so together
 * they cost one request for each interval. Only after a change does each ask, because the host decides who may see it.
 */
export class Subscribers {
  private readonly groups = new Map<string, Group>();

  constructor(
    private readonly meta: MetadataStore,
    private readonly pollMs: number,
  ) {}

  /** Runs `check` now and whenever it is due, one run at a time, until it fails or `signal` aborts. */
  async follow(name: string, signal: AbortSignal, check: Check): Promise<void> {
    const ended = new LinkedController(signal);
    const run = coalesce(async () => {
      if (ended.signal.aborted) return false;
      return check().catch((error: unknown) => {
        ended.abort(error);
        // The others then ask in this one's place.
        return true;
      });
    });
    const group = this.groups.get(name) ?? this.startGroup(name);
    group.checks.add(run);
    try {
      await group.watch;
      await run();
      await untilAborted(ended.signal);
      ended.signal.throwIfAborted();
    } finally {
      ended.unlink();
      group.checks.delete(run);
      if (group.checks.size === 0) {
        this.groups.delete(name);
        clearInterval(group.timer);
        await (await group.watch).close();
      }
    }
  }

  private startGroup(name: string): Group {
    const checks = new Set<Check>();
    const checkAll = (except?: Check): void => {
      for (const check of checks) if (check !== except) void check();
    };
    const poll = coalesce(async () => {
      const [next] = checks;
      if (!checks.delete(next)) return;
      checks.add(next);
      if (await next()) checkAll(next);
    });
    const watch = this.meta.watch(CACHED_CHANGES + name, () => checkAll());
    const group = { checks, watch, timer: setInterval(() => void poll(), this.pollMs).unref() };
    this.groups.set(name, group);
    return group;
  }
}
