import { setMaxListeners } from 'node:events';
import { printable } from '../../shared/bytes.ts';
import { DhtError } from '../../shared/errors.ts';
import { toOrigin } from '../../shared/identity/address.ts';
import type { wire } from '../../shared/rpc/messages.ts';
import { DIRECT, type Network } from '../network/settings.ts';
import { readJson, tryWriteJson } from '../state/json-file.ts';
import { Federation } from './federation.ts';
import { findProvenLanNodes } from './lan-nodes.ts';
import { PinnedConnection, probe } from './pinned-connection.ts';
import { COOLDOWN_MS, inCooldown, isNode, type ListedNode, type NodeRoute, type Route } from './route.ts';
import { addSample } from './samples.ts';

const MAX_NODES = 256;
const LATENCY_SAMPLES = 4;
const PROBE_TIMEOUT_MS = 3000;
const REMEASURE_MS = 300_000;
/** The first measurement often competes with a clone, and a wrong one would choose a far region. */
const EARLY_MEASUREMENTS = 3;
const EARLY_REMEASURE_MS = 5000;
/** A node that the cluster no longer lists is remembered this long. */
const REMEMBER_MS = 600_000;
/** The nodes of a region that the others no longer reach are remembered this long. The agent may still reach them. */
const REMEMBER_REGION_MS = 7 * 86_400_000;
/** A liveness probe waits this long after a control has answered, plus some round trips for a slow network. */
const GRACE_MS = 1250;
const GRACE_ROUND_TRIPS = 4;
const MAX_CONTROLS = 3;
const LAN_INTERVAL_MS = 60_000;

/**
 * The nodes of the cluster behind one host, with their latencies and which of them are down. All connections to that
 * host share one table, which lasts until the agent stops. It is saved in `cacheFile` for the next agent. In a
 * federation it has the nodes of all regions.
 */
export class NodeTable {
  readonly seed: Route;
  /** The nodes with an address that the agent may use, including those that were delisted a short while ago. */
  nodes: NodeRoute[] = [];
  /** The cluster's whole node list, including the nodes without an address. */
  members: ListedNode[] = [];
  /** The network settings of the latest connection, which probes use too. */
  network = DIRECT;
  /** Only the seed can set this, since the user trusts no other host. */
  federation: Federation | undefined;

  private readonly watchers = new Set<() => void>();
  private readonly latencyProbes = new Map<NodeRoute, Promise<void>>();
  private readonly livenessProbes = new Map<NodeRoute, Promise<boolean>>();
  private readonly aborter = new AbortController();
  private lanSearch: { startedAt: number; found: Promise<boolean> } | undefined;

  constructor(
    origin: string,
    private readonly cacheFile?: string,
    private readonly log?: (line: string) => void,
  ) {
    setMaxListeners(0, this.aborter.signal);
    this.seed = { origin, askedAt: 0 };
    const saved = cacheFile ? readJson(cacheFile) : undefined;
    const nodes = saved?.origin === origin && Array.isArray(saved.nodes) ? saved.nodes : [];
    this.federation = saved?.origin === origin ? Federation.restore(saved.federation) : undefined;
    // An agent of an earlier release reads only `nodes`, and must not take the other regions for its cluster.
    const others = this.federation && Array.isArray(saved?.otherRegions) ? saved.otherRegions : [];
    const listed = [...(nodes as unknown[]), ...(others as unknown[])].filter(isListedNode);
    this.members = this.nodes = listed.flatMap((node) => this.toRoute(node) ?? []);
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

  /** Applies a node list, which the seed itself may have sent, and resolves when the new nodes have been measured. */
  async update(answer: wire.NodeList.$Properties, source: Route, fromSeed: boolean): Promise<void> {
    const before = this.fingerprint();
    const trustedBefore = this.federation;
    const regions = this.updateFederation(answer, fromSeed);
    const members = membersOf(answer.nodes ?? [], regions);
    const locators = new Set(members.map(({ locator }) => locator));
    // The URL's host decides which cluster the remote is, as it does for stock git.
    const replaced = trustedBefore
      ? trustedBefore !== this.federation
      : source === this.seed && !this.members.some(({ locator }) => locators.has(locator));
    const listed = members.flatMap((member) => {
      const known = this.nodes.find(
        (node) => node.locator === member.locator && node.address === member.address,
      );
      const current = { delistedAt: undefined, regionMissingSince: undefined };
      return known ? Object.assign(known, member, current) : (this.toRoute(member) ?? []);
    });
    const unlisted = this.nodes.filter(
      (node) =>
        !replaced &&
        !locators.has(node.locator) &&
        !listed.some(({ origin }) => origin === node.origin) &&
        this.remembers(node, regions),
    );
    this.members = [...members, ...unlisted.filter(({ delistedAt }) => !delistedAt)];
    this.nodes = [...listed, ...unlisted].slice(0, 2 * MAX_NODES);
    this.checkCertificates();
    if (this.fingerprint() === before) return this.measureDueNodes();
    this.save();
    await this.measureDueNodes();
    this.notify();
  }

  /** Measures the usable nodes whose last measurement is older than this, and so finds those that are out of reach. */
  remeasure(maxAgeMs: number): Promise<void> {
    return this.measureDueNodes(maxAgeMs);
  }

  /**
   * Looks for the federation's nodes on the local network, if `network` allows it, and resolves with whether it has
   * found new ones. Callers share a recent search; an `urgent` one has reached no node.
   */
  searchLan(network: Network, urgent = false): Promise<boolean> {
    const { federation, lanSearch } = this;
    if (!federation || !network.lanDiscovery) return Promise.resolve(false);
    const intervalMs = urgent ? COOLDOWN_MS / 2 : LAN_INTERVAL_MS;
    if (lanSearch && Date.now() - lanSearch.startedAt < intervalMs) return lanSearch.found;
    const found = findProvenLanNodes(this.seed.origin, federation, network, this.aborter.signal).then(
      (nodes) => this.federation === federation && this.addLanNodes(nodes),
    );
    this.lanSearch = { startedAt: Date.now(), found };
    return found;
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

  /** Takes over what `answer` says of the federation, and returns its regions if it may be believed. */
  private updateFederation(
    { nodes, federation: named }: wire.NodeList.$Properties,
    fromSeed: boolean,
  ): wire.RegionNodes.$Properties[] {
    if (fromSeed) {
      const region = nodes?.find(({ answering }) => answering)?.region ?? '';
      if (this.federation?.hasAuthority(named?.authority)) this.federation.seedRegion = region;
      else this.federation = Federation.of(named?.authority, region);
    }
    if (!this.federation?.hasAuthority(named?.authority)) return [];
    this.federation.addRevocations(named?.revocations);
    return named?.regions ?? [];
  }

  /** Notes that a list with these regions lacks `node`, and returns whether the table still keeps it. */
  private remembers(node: NodeRoute, regions: wire.RegionNodes.$Properties[]): boolean {
    const now = Date.now();
    const isCutOff = this.federation && !regions.some(({ name }) => name === node.region);
    return isCutOff && !node.delistedAt
      ? now - (node.regionMissingSince ??= now) < REMEMBER_REGION_MS
      : now - (node.delistedAt ??= now) < REMEMBER_MS;
  }

  /** Leaves the nodes whose certificates have expired, or have been revoked, since they showed them. */
  private checkCertificates(): void {
    for (const node of this.usable) {
      try {
        if (node.proven) this.federation?.verify(node.proven);
      } catch (error) {
        this.markDown(node, DhtError.from(error));
      }
    }
  }

  private addLanNodes(found: NodeRoute[]): boolean {
    const added = found.filter(
      (node) =>
        !this.nodes.some(({ locator, address }) => locator === node.locator && address === node.address),
    );
    if (added.length === 0) return false;
    for (const { origin, region } of added) this.log?.(`found a node of ${region} on the LAN, at ${origin}`);
    const kept = this.nodes.filter(({ locator }) => !added.some((node) => node.locator === locator));
    this.nodes = [...kept, ...added];
    this.notify();
    return true;
  }

  private async probeLiveness(node: NodeRoute): Promise<boolean> {
    const controls = this.usable
      .filter((other) => other !== node)
      .sort((a, b) => (a.latencyMs ?? Infinity) - (b.latencyMs ?? Infinity) || 0)
      .slice(0, MAX_CONTROLS);
    if (controls.length === 0) return false;
    const aborter = new AbortController();
    const ping = (target: NodeRoute): Promise<number> =>
      probe(
        new PinnedConnection(target, this.network, this.federation),
        1,
        3 * PROBE_TIMEOUT_MS,
        aborter.signal,
      );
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
  private async measureDueNodes(maxAgeMs = REMEASURE_MS): Promise<void> {
    const maxAgeOf = ({ measurements = 0 }: NodeRoute): number =>
      this.federation && measurements < EARLY_MEASUREMENTS
        ? Math.min(maxAgeMs, EARLY_REMEASURE_MS)
        : maxAgeMs;
    const due = this.nodes.filter((node) =>
      node.down
        ? !inCooldown(node) && !node.delistedAt
        : node.delistedAt || Date.now() - node.measuredAt > maxAgeOf(node),
    );
    const probes = due.map((node) => joinOrStart(this.latencyProbes, node, () => this.probeLatency(node)));
    await Promise.all(probes.filter((_, at) => !due[at].down));
  }

  private async probeLatency(node: NodeRoute): Promise<void> {
    const { signal } = this.aborter;
    const { down } = node;
    try {
      const connection = new PinnedConnection(node, this.network, this.federation);
      node.latencyMs = await probe(connection, LATENCY_SAMPLES, PROBE_TIMEOUT_MS, signal);
      node.measuredAt = Date.now();
      node.measurements = (node.measurements ?? 0) + 1;
      addSample((node.roundTrips ??= []), node.latencyMs);
      this.save();
      if (down && node.down === down) this.markUp(node);
    } catch (error) {
      if (!signal.aborted) this.markDown(node, DhtError.from(error));
    }
  }

  private fingerprint(): string {
    const nodes = this.nodes.map(({ locator, address, region, delistedAt, regionMissingSince }) =>
      [locator, address, region, !delistedAt, !regionMissingSince].join(),
    );
    return JSON.stringify([nodes.sort(), this.federation]);
  }

  private save(): void {
    const { cacheFile, federation } = this;
    if (!cacheFile || this.aborter.signal.aborted) return;
    const all = this.nodes
      .filter(({ delistedAt }) => !delistedAt)
      .map(({ locator, name, region, address, latencyMs, regionMissingSince }) => {
        return { locator, name, region, address, latencyMs, regionMissingSince };
      });
    const nodes = all.filter(({ region }) => !federation || region === federation.seedRegion);
    const otherRegions = federation && all.filter((node) => !nodes.includes(node));
    // Without the file, the next agent asks the seed.
    tryWriteJson(cacheFile, { origin: this.seed.origin, nodes, federation, otherRegions });
  }

  private notify(): void {
    for (const watcher of [...this.watchers]) watcher();
  }
}

/** The nodes of the answering cluster, and then those of the other regions. */
function membersOf(
  own: wire.NodeAddress.$Properties[],
  regions: wire.RegionNodes.$Properties[],
): ListedNode[] {
  const members = new Map<string, ListedNode>();
  const others = regions.flatMap(
    ({ name, nodes }) => nodes?.map((node) => ({ ...node, region: name })) ?? [],
  );
  for (const { locator = '', name = '', region = '', address = '' } of [...own, ...others]) {
    if (members.size < MAX_NODES && !members.has(locator))
      members.set(locator, { locator, name: printable(name), region, address });
  }
  return [...members.values()];
}

function isListedNode(saved: unknown): saved is ListedNode {
  const value = saved as Partial<ListedNode> | null;
  const texts = [value?.locator, value?.name, value?.region, value?.address];
  const numbers = [value?.latencyMs ?? 0, value?.regionMissingSince ?? 0];
  return texts.every((text) => typeof text === 'string') && numbers.every(Number.isFinite);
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
