import { setMaxListeners } from 'node:events';
import { printable } from '../../shared/bytes.ts';
import { DhtError } from '../../shared/errors.ts';
import { toOrigin } from '../../shared/identity/address.ts';
import type { wire } from '../../shared/rpc/messages.ts';
import { DIRECT } from '../network/settings.ts';
import { readJson, tryWriteJson } from '../state/json-file.ts';
import { PinnedConnection, probe } from './pinned-connection.ts';
import { inCooldown, isNode, type ListedNode, type NodeRoute, type Route } from './route.ts';
import { addSample } from './samples.ts';

const MAX_NODES = 256;
const LATENCY_SAMPLES = 4;
const PROBE_TIMEOUT_MS = 3000;
const REMEASURE_MS = 300_000;
/** A node that the cluster no longer lists is remembered this long. */
const REMEMBER_MS = 600_000;
/** A liveness probe waits this long after a control has answered, plus some round trips for a slow network. */
const GRACE_MS = 1250;
const GRACE_ROUND_TRIPS = 4;
const MAX_CONTROLS = 3;

/**
 * The nodes of the cluster behind one host, with their latencies and which of them are down. All connections to that
 * host share one table, which lasts until the agent stops. It is saved in `cacheFile` for the next agent.
 */
export class NodeTable {
  readonly seed: Route;
  /** The nodes with an address that the agent may use, including those that were delisted a short while ago. */
  nodes: NodeRoute[] = [];
  /** The cluster's whole node list, including the nodes without an address. */
  members: ListedNode[] = [];
  /** The network settings of the latest connection, which probes use too. */
  network = DIRECT;

  private readonly watchers = new Set<() => void>();
  private readonly latencyProbes = new Map<NodeRoute, Promise<void>>();
  private readonly livenessProbes = new Map<NodeRoute, Promise<boolean>>();
  private readonly aborter = new AbortController();

  constructor(
    origin: string,
    private readonly cacheFile?: string,
    private readonly log?: (line: string) => void,
  ) {
    setMaxListeners(0, this.aborter.signal);
    this.seed = { origin, askedAt: 0 };
    const saved = cacheFile ? readJson(cacheFile) : undefined;
    const nodes = saved?.origin === origin && Array.isArray(saved.nodes) ? saved.nodes : [];
    this.members = this.nodes = nodes.filter(isListedNode).flatMap((node) => this.toRoute(node) ?? []);
  }

  /** The nodes that are listed and not marked down. */
  get usable(): NodeRoute[] {
    return this.nodes.filter(({ down, delistedAt }) => !down && !delistedAt);
  }

  /** Whether a usable node could take over from `route`. */
  hasAlternativeTo(route: Route | undefined): boolean {
    return this.usable.some((node) => node !== route);
  }

  /** Calls `watcher` when a node joins, leaves, fails or recovers, until the returned function is called. */
  watch(watcher: () => void): () => void {
    this.watchers.add(watcher);
    return () => this.watchers.delete(watcher);
  }

  /** Applies the node list that `source` sent, and resolves when the new nodes' latencies have been measured. */
  async update(list: wire.NodeAddress[], source: Route): Promise<void> {
    const members = list.slice(0, MAX_NODES).map(({ locator, name, region, address }) => {
      return { locator, name: printable(name), region, address };
    });
    const before = this.fingerprint();
    const listed = members.flatMap((member) => {
      const known = this.nodes.find(
        (node) => node.locator === member.locator && node.address === member.address,
      );
      return known ? Object.assign(known, member, { delistedAt: undefined }) : (this.toRoute(member) ?? []);
    });
    const locators = new Set(members.map(({ locator }) => locator));
    // The URL's host decides which cluster the remote is, as it does for stock git.
    const replaced = source === this.seed && !this.members.some(({ locator }) => locators.has(locator));
    const delisted = this.nodes.filter(
      (node) =>
        !replaced &&
        !locators.has(node.locator) &&
        !listed.some(({ origin }) => origin === node.origin) &&
        Date.now() - (node.delistedAt ??= Date.now()) < REMEMBER_MS,
    );
    this.members = members;
    this.nodes = [...listed, ...delisted].slice(0, 2 * MAX_NODES);
    if (this.fingerprint() === before) return this.measureDueNodes();
    this.save();
    await this.measureDueNodes();
    this.notify();
  }

  markDown(route: Route, { message }: DhtError, selfReported = false): void {
    const wasUp = !route.down;
    if (!inCooldown(route)) route.down = { message, since: Date.now(), selfReported };
    if (!wasUp || !isNode(route)) return;
    this.log?.(`the node at ${route.origin} is down: ${message}`);
    this.notify();
  }

  markUp(route: Route): void {
    if (!route.down) return;
    route.down = undefined;
    if (!isNode(route)) return;
    this.log?.(`the node at ${route.origin} is back`);
    this.notify();
  }

  /**
   * Whether a node that has stopped sending is dead. It is if it does not answer a new connection while another node,
   * a control, does. If the agent's own network is slow or broken the controls fail too, and no node is blamed.
   */
  isDead(node: NodeRoute): Promise<boolean> {
    return joinOrStart(this.livenessProbes, node, () => this.probeLiveness(node));
  }

  close(): void {
    this.aborter.abort();
  }

  private async probeLiveness(node: NodeRoute): Promise<boolean> {
    const controls = this.usable
      .filter((other) => other !== node)
      .sort((a, b) => (a.latencyMs ?? Infinity) - (b.latencyMs ?? Infinity) || 0)
      .slice(0, MAX_CONTROLS);
    if (controls.length === 0) return false;
    const aborter = new AbortController();
    const ping = (target: NodeRoute): Promise<number> =>
      probe(new PinnedConnection(target, this.network), 1, 3 * PROBE_TIMEOUT_MS, aborter.signal);
    const answered = ping(node).then(
      () => true,
      () => false,
    );
    let timer: NodeJS.Timeout | undefined;
    try {
      const controlMs = await Promise.any(controls.map(ping));
      const grace = GRACE_MS + GRACE_ROUND_TRIPS * Math.max(controlMs, node.latencyMs ?? 0);
      const timeout = new Promise<boolean>((resolve) => (timer = setTimeout(resolve, grace, false)));
      return !(await Promise.race([answered, timeout]));
    } catch {
      return false;
    } finally {
      clearTimeout(timer);
      aborter.abort();
    }
  }

  /** Returns undefined for a node without an address, or with a plain HTTP one when the seed uses TLS. */
  private toRoute(node: ListedNode): NodeRoute | undefined {
    try {
      const { origin, protocol } = toOrigin(node.address);
      if (protocol !== 'https:' && this.seed.origin.startsWith('https:')) return undefined;
      return { ...node, origin, askedAt: 0, measuredAt: 0 };
    } catch {
      return undefined;
    }
  }

  /** It also probes the nodes that are marked down, but does not wait for those. */
  private async measureDueNodes(): Promise<void> {
    const due = this.nodes.filter((node) =>
      node.down
        ? !inCooldown(node) && !node.delistedAt
        : node.delistedAt || Date.now() - node.measuredAt > REMEASURE_MS,
    );
    const probes = due.map((node) => joinOrStart(this.latencyProbes, node, () => this.probeLatency(node)));
    await Promise.all(probes.filter((_, at) => !due[at].down));
  }

  private async probeLatency(node: NodeRoute): Promise<void> {
    const { signal } = this.aborter;
    const { down } = node;
    try {
      const connection = new PinnedConnection(node, this.network);
      node.latencyMs = await probe(connection, LATENCY_SAMPLES, PROBE_TIMEOUT_MS, signal);
      node.measuredAt = Date.now();
      addSample((node.roundTrips ??= []), node.latencyMs);
      this.save();
      if (down && node.down === down) this.markUp(node);
    } catch (error) {
      if (!signal.aborted) this.markDown(node, DhtError.from(error));
    }
  }

  private fingerprint(): string {
    return this.nodes
      .map(({ locator, address, region, delistedAt }) => [locator, address, region, !delistedAt].join())
      .sort()
      .join();
  }

  private save(): void {
    if (!this.cacheFile || this.aborter.signal.aborted) return;
    const nodes = this.nodes.flatMap(({ locator, name, region, address, latencyMs, delistedAt }) =>
      delistedAt ? [] : { locator, name, region, address, latencyMs },
    );
    // Without the file, the next agent asks the seed.
    tryWriteJson(this.cacheFile, { origin: this.seed.origin, nodes });
  }

  private notify(): void {
    for (const watcher of [...this.watchers]) watcher();
  }
}

function isListedNode(value: Partial<ListedNode> | null): value is ListedNode {
  const texts = [value?.locator, value?.name, value?.region, value?.address];
  return texts.every((text) => typeof text === 'string') && Number.isFinite(value?.latencyMs ?? 0);
}

/** Callers share the probe of `node` that is running. */
function joinOrStart<T>(
  running: Map<NodeRoute, Promise<T>>,
  node: NodeRoute,
  start: () => Promise<T>,
): Promise<T> {
  const result = running.get(node) ?? start().finally(() => running.delete(node));
  running.set(node, result);
  return result;
}
