// Builds health reports: for a cluster from a node's measurements, and for a plain remote from its last poll.
import { throttle } from '../../shared/async/coalesce.ts';
import { abortable, untilAborted } from '../../shared/async/signals.ts';
import { DhtError } from '../../shared/errors.ts';
import { ago, count } from '../../shared/format.ts';
import { toOrigin } from '../../shared/identity/address.ts';
import { parseGitUrl, withoutCredentials } from '../../shared/protocol/git-url.ts';
import type { wire } from '../../shared/rpc/messages.ts';
import type { ScrubReport } from '../client/administration-api.ts';
import { staleWarning } from '../client/api.ts';
import type { HealthReport, MirrorReport, NodeReport, StoreReport } from '../client/health-api.ts';
import type { Poller } from '../prefetch/poller/poller.ts';
import { readProblems } from '../remote/cluster-refs.ts';
import { isCredentialFailure, type Connection, type KnownNode } from '../remote/connection.ts';
import { endedBefore, request } from '../remote/request.ts';
import { recordOutage, withSamples } from './health-samples.ts';
import { isCutOffFromHome, pathThrough, readPlacement, regionProblems, rounded } from './placement.ts';

/** On a slow link the answer may wait behind a download. The socket's pings find a dead node sooner. */
const SILENCE_MS = 60_000;
/** A round trip or a read that takes longer is reported as a problem. */
const SLOW_MS = 2000;
const WATCH_GAP_MS = 1000;
/** A watch also measures this often, because a store can fail without any event on the connection. */
const REMEASURE_MS = 30_000;
/** In a federation, most changes happen in other regions, of which the connection hears nothing. */
const REMEASURE_REGIONS_MS = 3000;

const seconds = (milliseconds: number): string => `${(milliseconds / 1000).toFixed(1)} s`;

/** Asks the node to read its stores, and times that. Fails if the node does not answer. */
export async function measureHealth(connection: Connection, signal: AbortSignal): Promise<HealthReport> {
  const ask = async (): Promise<{ health: wire.Health; milliseconds: number }> => {
    const { reply, milliseconds } = await request(
      connection,
      { health: {} },
      { signal, silenceMs: SILENCE_MS },
    );
    if (!reply?.health) throw endedBefore('its health');
    return { health: reply.health, milliseconds };
  };
  let answer = await ask();
  const { nodes, placement } = answer.health;
  if (placement || nodes.some(({ address }) => address)) await abortable(connection.refreshNodes(), signal);
  if (placement) {
    if (placement.regions.some(({ problem }) => problem)) connection.remeasureNodes();
    // The report is about the region that the agent uses, which it may only now have found.
    await abortable(connection.settle(), signal);
    const asked = placement.regions.find(({ answering }) => answering)?.region;
    if ((connection.region ?? asked) !== asked) answer = await ask();
  }
  const report = readHealth(
    connection.displayUrl,
    answer.health,
    answer.milliseconds,
    connection.knownNodes(),
  );
  return withSamples(connection, report);
}

/** Reports health now, after pushes and changes of the connection or the nodes, and on a timer, until `signal` aborts. */
export async function watchHealth(
  connection: Connection,
  emit: (report: HealthReport) => void,
  signal: AbortSignal,
): Promise<void> {
  let timer: NodeJS.Timeout | undefined;
  const measure = throttle(WATCH_GAP_MS, signal, async () => {
    const { url, failure } = connection;
    // Refused credentials are tried again only when the user asks, and a plain Git server only hourly.
    const report =
      failure && (isCredentialFailure(failure) || failure.code === 'UNSUPPORTED')
        ? failedHealth(url, failure)
        : await measureHealth(connection, signal).catch((error) => failedHealth(url, DhtError.from(error)));
    if (signal.aborted) return;
    if (report.state === 'down') recordOutage(connection);
    emit(report);
    clearTimeout(timer);
    timer = setTimeout(measure, report.placement ? REMEASURE_REGIONS_MS : REMEASURE_MS);
  });
  const unwatch = connection.watch(measure);
  const unwatchNodes = connection.watchNodes(measure);
  measure();
  await untilAborted(signal);
  clearTimeout(timer);
  unwatch();
  unwatchNodes();
}

export function readHealth(
  url: string,
  health: wire.Health,
  milliseconds: number,
  allKnown: KnownNode[] = [],
): HealthReport {
  const measuredAt = Date.now();
  const placement = health.placement ? readPlacement(health.placement, allKnown) : undefined;
  const region = placement?.regions.find(({ answering }) => answering)?.region;
  const known = allKnown.filter((node) => !placement || node.region === region);
  const stale = staleWarning(readProblems(health.problems));
  const isStale = Boolean(stale) || (placement !== undefined && isCutOffFromHome(placement));
  const version = placement?.regions.find(({ role }) => role === 'home')?.version ?? health.cursor?.version;
  const metadata = health.metadata ? readStore(health.metadata) : undefined;
  const chunks = health.chunks ? readStore(health.chunks) : undefined;
  const storesMs = (metadata?.latencyMs ?? 0) + (chunks?.latencyMs ?? 0);
  const answerer = known.find(
    ({ locator }) => locator === health.nodes.find((node) => node.answering)?.locator,
  );
  // A federation's node also waits for the other regions before it answers.
  const latencyMs = rounded((placement && answerer?.latencyMs) ?? Math.max(0, milliseconds - storesMs));
  const lagOf = ({ appliedVersion }: wire.NodeHealth): number | undefined =>
    version === undefined || appliedVersion == null ? undefined : Math.max(0, version - appliedVersion);
  const listed = health.nodes.map((node): NodeReport => ({
    name: node.name,
    state: node.state === 'down' || node.state === 'draining' ? node.state : 'up',
    locator: node.locator || undefined,
    address: node.address ? toOrigin(node.address).origin : undefined,
    inUse: node.answering,
    region: node.region || undefined,
    softwareVersion: node.softwareVersion,
    startedAt: measuredAt - node.uptimeSeconds * 1000,
    latencyMs: node.answering ? latencyMs : undefined,
    lag: lagOf(node),
    ...(isStale && { stale: true }),
    cache: {
      bytes: node.cacheBytes,
      limit: node.cacheCapacity,
      hits: node.cacheHits,
      misses: node.cacheMisses,
    },
  }));
  const nodes = withKnownNodes(listed, known);

  const scrub = health.scrub ? readScrub(health.scrub) : undefined;
  const mirror = health.mirror ? readMirror(health.mirror) : undefined;
  const problems = [...storeProblems('metadata', metadata), ...storeProblems('chunk', chunks)];
  if (stale) problems.push(`Reads in this region may be stale: ${stale.message.replace(/\.$/, '')}.`);
  if (placement) problems.push(...regionProblems(placement));
  if (scrub?.problemCount)
    problems.push(
      `The last scrub found ${count(scrub.problemCount, 'problem')}. The first: ${scrub.problems[0]}.`,
    );
  const age = mirror?.syncedAt ? `last in sync ${ago(mirror.syncedAt)}` : 'never in sync';
  if (mirror?.partial) problems.push(`In this mirror, ${mirror.problem}.`);
  else if (mirror?.problem)
    problems.push(`The mirror serves what it has, and was ${age} (${mirror.problem}).`);
  // The mirror and the scrub have fields of their own, which a node of the first release also sends.
  for (const { kind, message } of readProblems(health.problems))
    if (kind === 'maintenance') problems.push(`The repository's maintenance has failed (${message}).`);
  for (const { name, state, locator } of nodes) {
    const reason = known.find((node) => node.locator === locator)?.down;
    const status = reason ? `down or out of reach (${reason})` : 'down';
    if (state === 'down') problems.push(`The node ${name} is ${status}. The others serve its repositories.`);
  }
  const mayBeElsewhere = placement?.home !== undefined || placement?.regions.some(({ problem }) => problem);
  if (version === undefined && !metadata?.problem && !mayBeElsewhere)
    problems.push('The cluster has no such repository. Check the URL, or push to create it.');
  if (latencyMs > SLOW_MS)
    problems.push(`The node or the network is slow: a round trip took ${seconds(latencyMs)}.`);
  const state = problems.length > 0 ? 'degraded' : 'healthy';
  const used = nodes.find(({ inUse }) => inUse) ?? listed.find(({ inUse }) => inUse);
  const lan = known.find(({ locator }) => locator === used?.locator)?.lan;
  const path =
    placement && used && pathThrough({ node: used.name, latencyMs: used.latencyMs, lan }, placement);
  return {
    url,
    measuredAt,
    state,
    problems,
    version,
    nodes,
    metadata,
    chunks,
    scrub,
    mirror,
    placement,
    path,
  };
}

/** Adds the agent's own observations. It notices a failed node long before that node's lease expires. */
function withKnownNodes(listed: NodeReport[], known: KnownNode[]): NodeReport[] {
  const current = known.find(({ inUse }) => inUse);
  const seen = listed.map((report): NodeReport => {
    const node = known.find(({ locator }) => locator === report.locator);
    const inUse = current ? node === current : report.inUse;
    // The node that has just answered is up, whatever it did before.
    if (!node || report.inUse) return { ...report, inUse };
    if (node.down) return { ...report, inUse, state: report.state === 'up' ? 'down' : report.state };
    return { ...report, inUse, latencyMs: node.latencyMs && rounded(node.latencyMs) };
  });
  const gone = known.filter((node) => node.down && !listed.some(({ locator }) => locator === node.locator));
  for (const { name, locator, origin, region } of gone)
    seen.push({ name, locator, address: origin, region: region || undefined, state: 'down', inUse: false });
  return seen;
}

/** Builds the report for a node that did not answer, or answered with an error. */
export function failedHealth(address: URL, { code, message, reason, data }: DhtError): HealthReport {
  const down = code === 'UNAVAILABLE';
  const problem = down
    ? `The node is down or out of reach, so fetches and pushes fail (${data?.detail ?? message}).`
    : `The node refuses the request: ${message}.`;
  return {
    url: withoutCredentials(address),
    measuredAt: Date.now(),
    state: down ? 'down' : 'degraded',
    problems: [problem],
    reason,
    data,
    nodes: [{ name: address.host, state: down ? 'down' : 'refusing', inUse: false }],
  };
}

export function plainHealth(poller: Poller): HealthReport {
  const { at = Date.now(), milliseconds, failure } = poller.contact ?? {};
  const status = poller.status();
  const { message, reason, data } = failure ?? (status.state === 'error' ? status : {});
  return {
    url: status.url,
    measuredAt: at,
    state: failure?.code === 'UNAVAILABLE' ? 'down' : message ? 'degraded' : 'healthy',
    problems: message ? [`Nothing is prefetched: ${message.replace(/\.$/, '')}.`] : [],
    reason,
    data,
    nodes: [],
    plain: {
      transport: parseGitUrl(poller.remote.url).transport!,
      latencyMs: milliseconds,
      latencySamples: poller.latencies,
      intervalMs: poller.suspended ? undefined : Math.round(poller.intervalMs),
    },
  };
}

export function readScrub({ time, blobs, bytes, problemCount, problems }: wire.ScrubReport): ScrubReport {
  return { time: time * 1000, blobs, bytes, problemCount, problems };
}

function readMirror({ upstream, synced, problem, partial }: wire.MirrorState): MirrorReport {
  return {
    upstream,
    syncedAt: synced * 1000 || undefined,
    problem: problem || undefined,
    ...(partial && { partial }),
  };
}

function readStore(store: wire.StoreHealth): StoreReport {
  const { engine, copies, latencyMs, problem, warning, members, disks } = store;
  return {
    engine,
    copies,
    latencyMs: rounded(latencyMs),
    problem: problem || undefined,
    warning: warning || undefined,
    members: members.length > 0 ? members.map(({ name, role, lag }) => ({ name, role, lag })) : undefined,
    disks: disks ? { up: disks.up, total: disks.total, degradedObjects: disks.degradedObjects } : undefined,
  };
}

function storeProblems(kind: string, store: StoreReport | undefined): string[] {
  if (store?.problem)
    return [`The node cannot read its ${kind} store, so fetches and pushes may fail (${store.problem}).`];
  if (store?.warning) return [`The ${kind} store works, but ${store.warning}.`];
  return store && store.latencyMs > SLOW_MS
    ? [`The ${kind} store is slow: a read took ${seconds(store.latencyMs)}.`]
    : [];
}
