import { LRUCache } from 'lru-cache';
import { setTimeout as sleep } from 'node:timers/promises';
import { Backoff } from '../../shared/async/backoff.ts';
import { abortable } from '../../shared/async/signals.ts';
import { DhtError } from '../../shared/errors.ts';
import { staleWarning } from '../client/api.ts';
import { readProblems } from './cluster-refs.ts';
import { NodeClient, type NodeClientContext } from './node-client.ts';
import type { NodeTable } from './node-table.ts';
import { isRegionFailure, type RegionChoice, type RegionFault } from './region-choice.ts';
import type { NodeRoute } from './route.ts';

const FIRST_DELAY_MS = 500;
const MAX_DELAY_MS = 30_000;

/** Reads HEAD, which is the smallest read that a replica confirms with its home, and returns the region's fault. */
export async function readFault(client: NodeClient): Promise<RegionFault | undefined> {
  try {
    const reply = await client.ask({ refs: { prefixes: [Buffer.from('HEAD')] } });
    return staleWarning(readProblems(reply?.refs?.problems ?? [])) && 'stale';
  } catch (error) {
    if (isRegionFailure(error)) return 'failing';
    throw error;
  }
}

/**
 * Reads a repository, at growing intervals, in the regions that the agent would rather use. The first read makes a
 * replica there. Later ones show when that replica is whole, or when the region has recovered from a fault.
 */
export class RegionProber {
  private readonly probes = new Map<NodeRoute, AbortController>();
  /** By region. It outlasts a recovery, so that the agent returns ever later to a region that keeps failing. */
  private readonly backoffs = new LRUCache<string, Backoff>({ max: 256, ttl: 2 * MAX_DELAY_MS });

  constructor(
    private readonly context: NodeClientContext & { table: NodeTable },
    private readonly choice: RegionChoice,
    private readonly onAnswer: () => void,
  ) {}

  /** Goes on with these nodes, one for each region, and stops with all others. */
  setTargets(nodes: NodeRoute[]): void {
    for (const [node, aborter] of this.probes) {
      if (nodes.includes(node)) continue;
      this.probes.delete(node);
      aborter.abort();
    }
    for (const node of nodes.filter((each) => !this.probes.has(each))) {
      const aborter = new AbortController();
      this.probes.set(node, aborter);
      void this.keepProbing(node, aborter.signal);
    }
  }

  private async keepProbing(node: NodeRoute, signal: AbortSignal): Promise<void> {
    let client: NodeClient | undefined;
    if (this.choice.hasFault(node.region)) await this.pause(node.region, signal);
    while (!signal.aborted) {
      if (!client || client.closed) client = new NodeClient(node, this.context);
      try {
        await abortable(this.probe(client, node.region), signal);
      } catch (error) {
        const failure = DhtError.from(error);
        if (!client.ready && failure.code === 'UNAVAILABLE') this.context.table.markDown(node, failure);
        client.close(failure);
        // Wrong credentials are sent again only when someone asks.
        if (failure.code === 'UNAUTHENTICATED') return;
      }
      await this.pause(node.region, signal);
    }
    client?.close(new DhtError('cancelled', 'the connection is no longer needed'));
  }

  private async pause(region: string, signal: AbortSignal): Promise<void> {
    const backoff = this.backoffs.get(region) ?? new Backoff(FIRST_DELAY_MS, MAX_DELAY_MS);
    this.backoffs.set(region, backoff);
    await sleep(backoff.next(), undefined, { signal, ref: false }).catch(() => {});
  }

  private async probe(client: NodeClient, region: string): Promise<void> {
    await client.opened;
    const fault = await readFault(client);
    const regions = fault ? [] : ((await client.ask({ nodes: {} }))?.nodes?.federation?.regions ?? []);
    this.choice.setHolders(regions.filter(({ name }) => name === region));
    this.choice.setFault(region, fault);
    this.onAnswer();
  }
}
