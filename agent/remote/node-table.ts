import { setMaxListeners } from 'node:events';
import { printable } from '../../shared/bytes.ts';
import { DhtError } from '../../shared/errors.ts';
import { toOrigin } from '../../shared/identity/address.ts';
import type { wire } from '../../shared/rpc/messages.ts';
import { DIRECT } from '../network/settings.ts';
import type { CachedNode, NodeCache } from './node-cache.ts';
import { PinnedConnection, probe } from './pinned-connection.ts';
import { isHeld, isNode, type NodeRoute, type Route } from './route.ts';

const MAX_NODES = 256;
const SAMPLES = 4;
const PROBE_TIMEOUT_MS = 3000;
const REMEASURE_MS = 300_000;
/** A node that is no longer listed is remembered this long. */
const REMEMBER_MS = 600_000;
/** A silent node gets this long to answer a new connection, and more if it or the network is slow. */
const GRACE_MS = 1250;
const GRACE_ROUND_TRIPS = 4;
const WITNESSES = 3;

/** What the agent knows of the cluster behind one host. The connections to its repositories share it. */
export class NodeTable {
  readonly seed: Route;
  /** Those with an address that the agent may use, including some that have left. */
  nodes: NodeRoute[] = [];
  /** The cluster's whole list, with or without addresses. */
  members: Pick<CachedNode, 'locator' | 'region'>[] = [];
  /** The way that the latest connection took, which probes take too. */
  network = DIRECT;

  private readonly watchers = new Set<() => void>();
  private readonly probes = new Map<NodeRoute, Promise<void>>();
  private readonly verdicts = new Map<NodeRoute, Promise<boolean>>();
  private readonly aborter = new AbortController();

  constructor(
    origin: string,
    private readonly cache?: NodeCache,
    private readonly log?: (line: string) => void,
  ) {
    setMaxListeners(0, this.aborter.signal);
    this.seed = { origin, askedAt: 0 };
    this.members = this.nodes = (cache?.read() ?? []).flatMap((node) => this.admit(node) ?? []);
  }

  /** Listed, and not marked down. */
  get usable(): NodeRoute[] {
    return this.nodes.filter(({ down, leftAt }) => !down && !leftAt);
  }

  /** Calls `watcher` when a node comes, goes, fails or recovers. Returns a function that ends this. */
  watch(watcher: () => void): () => void {
    this.watchers.add(watcher);
    return () => this.watchers.delete(watcher);
  }

  /** Takes in the list that came through `source`, and resolves when the new nodes have been measured. */
  async learn(list: wire.NodeAddress.$Properties[], source: Route): Promise<void> {
    const members = list.slice(0, MAX_NODES).map(({ locator, name, region, address }) => ({
      locator: locator ?? '',
      name: printable(name ?? ''),
      region: region ?? '',
      address: address ?? '',
    }));
    const before = this.summary();
    const listed = members.flatMap((member) => {
      const known = this.nodes.find(
        (node) => node.locator === member.locator && node.address === member.address,
      );
      return known ? Object.assign(known, member, { leftAt: undefined }) : (this.admit(member) ?? []);
    });
    const locators = new Set(members.map(({ locator }) => locator));
    // The host has the last word on which cluster it is, as it has for stock git.
    const replaced = source === this.seed && !this.members.some(({ locator }) => locators.has(locator));
    const gone = this.nodes.filter(
      (node) =>
        !replaced &&
        !locators.has(node.locator) &&
        !listed.some(({ origin }) => origin === node.origin) &&
        Date.now() - (node.leftAt ??= Date.now()) < REMEMBER_MS,
    );
    this.members = members;
    this.nodes = [...listed, ...gone].slice(0, 2 * MAX_NODES);
    if (this.summary() === before) return this.measure();
    this.save();
    await this.measure();
    this.changed();
  }

  markDown(route: Route, { message }: DhtError, declared = false): void {
    const fresh = !route.down;
    if (!isHeld(route)) route.down = { reason: message, since: Date.now(), declared };
    if (!fresh || !isNode(route)) return;
    this.log?.(`the node at ${route.origin} is down: ${message}`);
    this.changed();
  }

  markUp(route: Route): void {
    if (!route.down) return;
    route.down = undefined;
    if (!isNode(route)) return;
    this.log?.(`the node at ${route.origin} is back`);
    this.changed();
  }

  /**
   * Whether a node whose socket has fallen silent is dead: another node answers a new connection, and it
   * does not. On a link that is slow or broken, the others do no better.
   */
  isDead(node: NodeRoute): Promise<boolean> {
    let verdict = this.verdicts.get(node);
    if (!verdict)
      this.verdicts.set(node, (verdict = this.judge(node).finally(() => this.verdicts.delete(node))));
    return verdict;
  }

  close(): void {
    this.aborter.abort();
  }

  private async judge(node: NodeRoute): Promise<boolean> {
    const witnesses = this.usable
      .filter((other) => other !== node)
      .sort((a, b) => (a.latencyMs ?? Infinity) - (b.latencyMs ?? Infinity) || 0)
      .slice(0, WITNESSES);
    if (witnesses.length === 0) return false;
    const aborter = new AbortController();
    const ask = (asked: NodeRoute): Promise<number> =>
      probe(new PinnedConnection(asked, this.network), 1, 3 * PROBE_TIMEOUT_MS, aborter.signal);
    const answer = ask(node).then(
      () => true,
      () => false,
    );
    let timer: NodeJS.Timeout | undefined;
    try {
      const others = await Promise.any(witnesses.map(ask));
      const grace = GRACE_MS + GRACE_ROUND_TRIPS * Math.max(others, node.latencyMs ?? 0);
      const late = new Promise<boolean>((resolve) => (timer = setTimeout(resolve, grace, false)));
      return !(await Promise.race([answer, late]));
    } catch {
      return false;
    } finally {
      clearTimeout(timer);
      aborter.abort();
    }
  }

  /** Undefined for a node without an address, or with one that would give up TLS. */
  private admit(node: CachedNode): NodeRoute | undefined {
    try {
      const { origin, protocol } = toOrigin(node.address);
      if (protocol !== 'https:' && this.seed.origin.startsWith('https:')) return undefined;
      return { ...node, origin, askedAt: 0, measuredAt: 0 };
    } catch {
      return undefined;
    }
  }

  /** Probes the nodes that are due. It does not wait for those that are thought to be down. */
  private async measure(): Promise<void> {
    const due = this.nodes.filter((node) =>
      node.down ? !isHeld(node) && !node.leftAt : node.leftAt || Date.now() - node.measuredAt > REMEASURE_MS,
    );
    for (const node of due)
      if (!this.probes.has(node))
        this.probes.set(
          node,
          this.time(node).finally(() => this.probes.delete(node)),
        );
    await Promise.all(due.flatMap((node) => (node.down ? [] : (this.probes.get(node) ?? []))));
  }

  private async time(node: NodeRoute): Promise<void> {
    const { signal } = this.aborter;
    const { down } = node;
    try {
      node.latencyMs = await probe(
        new PinnedConnection(node, this.network),
        SAMPLES,
        PROBE_TIMEOUT_MS,
        signal,
      );
      node.measuredAt = Date.now();
      this.save();
      if (down && node.down === down) this.markUp(node);
    } catch (error) {
      if (!signal.aborted) this.markDown(node, DhtError.from(error));
    }
  }

  private summary(): string {
    return this.nodes
      .map(({ locator, address, region, leftAt }) => [locator, address, region, !leftAt].join())
      .sort()
      .join();
  }

  private save(): void {
    if (this.aborter.signal.aborted) return;
    const fields = ({ locator, name, region, address, latencyMs }: NodeRoute): CachedNode => ({
      ...{ locator, name, region, address, latencyMs },
    });
    this.cache?.write(this.nodes.filter(({ leftAt }) => !leftAt).map(fields));
  }

  private changed(): void {
    for (const watcher of [...this.watchers]) watcher();
  }
}
