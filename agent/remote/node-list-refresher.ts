import type { wire } from '../../shared/rpc/messages.ts';
import type { Link } from './link.ts';
import { HOLD_MS, isNode } from './route.ts';
import type { Router } from './router.ts';
import { every } from './shared-timer.ts';

/** How often the node in use is asked. Its answer also shows that it can still serve. */
const NODE_MS = 30_000;
/** How often the URL's host is asked, in case it has got nodes, or has become another cluster. */
const SEED_MS = 300_000;
const ANSWER_MS = 30_000;

/** Keeps the directory current, beside the calls of a connection and never in their way. */
export class NodeListRefresher {
  private readonly stopTimer = every(HOLD_MS / 2, () => this.runIfDue());
  private running: Promise<void> | undefined;
  private askingSeed = false;

  constructor(private readonly router: Router) {}

  /** Behind the host there may be any node, and the agent has to know which. */
  onNewLink(): void {
    const { main } = this.router;
    if (main && !isNode(main.route)) void this.run();
    else this.runIfDue();
  }

  private runIfDue(): void {
    const { main, directory } = this.router;
    if (!this.usable(main)) return;
    const { seed, nodes } = directory;
    const awaited = nodes.some(({ down, leftAt }) => down && !leftAt);
    const interval = awaited ? HOLD_MS : nodes.length > 0 ? NODE_MS : SEED_MS;
    if (Date.now() - main.route.askedAt >= interval) void this.run();
    if (isNode(main.route) && Date.now() - seed.askedAt >= SEED_MS) void this.askSeed();
    else if (!this.askingSeed) this.router.releaseSeed();
  }

  /** Resolves when the list is as the cluster has it now, and its nodes are measured. It never fails. */
  run(): Promise<void> {
    const { main } = this.router;
    if (!this.usable(main)) return Promise.resolve();
    return (this.running ??= this.ask(main)
      .catch(() => {})
      .finally(() => (this.running = undefined)));
  }

  close(): void {
    this.stopTimer();
  }

  private usable(link: Link | undefined): link is Link {
    return link !== undefined && link.ready && !link.redirected && this.router.repositoryName !== '';
  }

  private async askSeed(): Promise<void> {
    const { router } = this;
    router.directory.seed.askedAt = Date.now();
    this.askingSeed = true;
    try {
      const link = await router.link(router.directory.seed).opened;
      if (this.usable(link)) await this.ask(link);
    } catch {
      // The nodes serve without it.
    }
    this.askingSeed = false;
    router.releaseSeed();
  }

  private async ask(link: Link): Promise<void> {
    const { router } = this;
    const { directory } = router;
    const { route } = link;
    route.askedAt = Date.now();
    const call = link.open({ nodes: {} });
    const timer = setTimeout(() => call.cancel(), ANSWER_MS).unref();
    let list: wire.NodeAddress.$Properties[] | undefined;
    try {
      for await (const { reply } of call) if (reply?.nodes) list = reply.nodes.nodes ?? [];
    } finally {
      clearTimeout(timer);
    }
    if (!list) return;
    const measured = directory.learn(list, route);
    const locator = list.find(({ answering }) => answering)?.locator;
    const same = directory.nodes.find((node) => node.locator === locator && node.origin === route.origin);
    if (same && !isNode(route)) router.adopt(link, same);
    await measured;
    router.settle();
  }
}
