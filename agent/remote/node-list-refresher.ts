import type { NodeClient } from './node-client.ts';
import { COOLDOWN_MS, isNode } from './route.ts';
import type { Router } from './router.ts';
import { every } from './shared-timer.ts';

/** How often the primary node is asked. Its answer also shows that it can still serve. */
const NODE_INTERVAL_MS = 30_000;
/** How often the seed is asked, in case it has gained nodes or has become another cluster. */
const SEED_INTERVAL_MS = 300_000;

/** Keeps the node table current in the background until `close`. No call of the connection waits for it. */
export class NodeListRefresher {
  private readonly stopTimer = every(COOLDOWN_MS / 2, () => this.runIfDue());
  private running: Promise<void> | undefined;
  private askingSeed = false;
  /** When this connection last asked. Another's answer does not say which regions hold this repository. */
  private askedAt = 0;

  constructor(private readonly router: Router) {}

  /** The seed may lead to any node, so a new connection to it is asked at once which node it has reached. */
  onNewPrimary(): void {
    const { primary } = this.router;
    if (primary && !isNode(primary.route)) void this.run();
    else this.runIfDue();
  }

  private runIfDue(): void {
    const { primary, table } = this.router;
    if (!this.canAsk(primary)) return;
    const { seed, nodes } = table;
    const awaitsRecovery = nodes.some((node) => node.down && !node.delistedAt && !node.regionMissingSince);
    const interval = awaitsRecovery ? COOLDOWN_MS : nodes.length > 0 ? NODE_INTERVAL_MS : SEED_INTERVAL_MS;
    const needsHolders = table.federation && Date.now() - this.askedAt >= SEED_INTERVAL_MS;
    if (needsHolders || Date.now() - primary.route.askedAt >= interval) void this.run();
    void this.router.searchLan();
    if (isNode(primary.route) && Date.now() - seed.askedAt >= SEED_INTERVAL_MS) void this.askSeed();
    else if (!this.askingSeed) this.router.releaseSeed();
  }

  /** Resolves when the table has the cluster's current list, and its nodes are measured. It never fails. */
  run(): Promise<void> {
    const { primary } = this.router;
    if (!this.canAsk(primary)) return Promise.resolve();
    return (this.running ??= this.ask(primary)
      .catch(() => {})
      .finally(() => (this.running = undefined)));
  }

  close(): void {
    this.stopTimer();
  }

  private canAsk(client: NodeClient | undefined): client is NodeClient {
    return client !== undefined && client.ready && !client.seedOnly && this.router.repositoryName !== '';
  }

  private async askSeed(): Promise<void> {
    const { router } = this;
    router.table.seed.askedAt = Date.now();
    this.askingSeed = true;
    try {
      const client = await router.clientFor(router.table.seed).opened;
      if (this.canAsk(client)) await this.ask(client);
    } catch {
      // The known nodes keep serving while the seed is unreachable.
    }
    this.askingSeed = false;
    router.releaseSeed();
  }

  private async ask(client: NodeClient): Promise<void> {
    const { router } = this;
    const { table } = router;
    const { route } = client;
    this.askedAt = route.askedAt = Date.now();
    const answer = (await client.ask({ nodes: {} }))?.nodes;
    if (!answer) return;
    // Behind a proxy that changes the path, the remote's path would name another repository on the nodes themselves.
    const isRewritten = answer.repository !== '' && answer.repository !== router.repositoryName;
    const list = isRewritten ? [] : (answer.nodes ?? []);
    const measured = table.update(isRewritten ? {} : answer, route, client.toSeed);
    if (table.federation) router.regions.setHolders(answer.federation?.regions ?? []);
    void router.searchLan();
    const locator = list.find(({ answering }) => answering)?.locator;
    const same = table.nodes.find((node) => node.locator === locator && node.origin === route.origin);
    if (same && !isNode(route)) router.assignToNode(client, same);
    await measured;
    router.rebalance();
  }
}
