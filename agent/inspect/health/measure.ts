import { DhtError } from '../../../shared/errors.ts';
import { toOrigin } from '../../../shared/identity/address.ts';
import type { wire } from '../../../shared/rpc/messages.ts';
import type { HealthReport, NodeReport, StoreReport } from '../../client/health-api.ts';
import { abortable } from '../../../shared/async/signals.ts';
import { withoutCredentials } from '../../../shared/protocol/repository-url.ts';
import { request, endedBefore } from '../../remote/request.ts';
import type { Connection, KnownNode } from '../../remote/connection.ts';
import { mirrorProblems, readMirror } from './mirror.ts';
import { readScrub, scrubProblems } from './scrub.ts';

/** On a slow link the answer may wait behind a download. The socket's pings find a dead node sooner. */
const SILENCE_MS = 60_000;
/** A round trip or a read that takes longer is reported as a problem. */
const SLOW_MS = 2000;

const rounded = (milliseconds: number): number => Math.round(milliseconds * 100) / 100;
const seconds = (milliseconds: number): string => `${(milliseconds / 1000).toFixed(1)} s`;

/** Asks the node to read its stores, and times that. Fails if the node does not answer. */
export async function measureHealth(connection: Connection, signal: AbortSignal): Promise<HealthReport> {
  const { reply, milliseconds } = await request(
    connection,
    { health: {} },
    { signal, silenceMs: SILENCE_MS },
  );
  if (!reply?.health) throw endedBefore('its health');
  if (reply.health.nodes?.some(({ address }) => address)) await abortable(connection.refreshNodes(), signal);
  return readHealth(withoutCredentials(connection.url), reply.health, milliseconds, connection.knownNodes());
}

/** The report for an answer that took `milliseconds`. */
export function readHealth(
  url: string,
  health: wire.Health.$Properties,
  milliseconds: number,
  known: KnownNode[] = [],
): HealthReport {
  const measuredAt = Date.now();
  const version = health.cursor ? (health.cursor.version ?? 0) : undefined;
  const [metadata, chunks] = [health.metadata, health.chunks].map((store) =>
    store ? readStore(store) : undefined,
  );
  const latencyMs = rounded(
    Math.max(0, milliseconds - (metadata?.latencyMs ?? 0) - (chunks?.latencyMs ?? 0)),
  );
  const listed = (health.nodes ?? []).map((node): NodeReport => ({
    name: node.name ?? '',
    state: node.state === 'down' || node.state === 'draining' ? node.state : 'up',
    locator: node.locator || undefined,
    address: node.address ? toOrigin(node.address).origin : undefined,
    inUse: node.answering ?? false,
    region: node.region || undefined,
    softwareVersion: node.softwareVersion ?? undefined,
    startedAt: measuredAt - (node.uptimeSeconds ?? 0) * 1000,
    latencyMs: node.answering ? latencyMs : undefined,
    lag:
      version === undefined || node.appliedVersion == null
        ? undefined
        : Math.max(0, version - node.appliedVersion),
    cache: {
      bytes: node.cacheBytes ?? 0,
      limit: node.cacheCapacity ?? 0,
      hits: node.cacheHits ?? 0,
      misses: node.cacheMisses ?? 0,
    },
  }));
  const nodes = withKnownNodes(listed, known);

  const scrub = health.scrub ? readScrub(health.scrub) : undefined;
  const mirror = health.mirror ? readMirror(health.mirror) : undefined;
  const problems = [
    ...storeProblems('metadata', metadata),
    ...storeProblems('chunk', chunks),
    ...scrubProblems(scrub),
    ...mirrorProblems(mirror),
  ];
  for (const { name, state, locator } of nodes) {
    const reason = known.find((node) => node.locator === locator)?.down;
    const trouble = reason ? `down or out of reach (${reason})` : 'down';
    if (state === 'down') problems.push(`The node ${name} is ${trouble}. The others serve its repositories.`);
  }
  if (version === undefined && !metadata?.problem)
    problems.push('The cluster has no such repository. Check the URL, or push to create it.');
  if (latencyMs > SLOW_MS)
    problems.push(`The node or the network is slow: a round trip took ${seconds(latencyMs)}.`);
  const state = problems.length > 0 ? 'degraded' : 'healthy';
  return { url, measuredAt, state, problems, version, nodes, metadata, chunks, scrub, mirror };
}

/** Adds what the agent has seen for itself. It knows of a death long before the node's lease runs out. */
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
  return seen.concat(
    gone.map(({ name, locator, origin, region }) => ({
      ...{ name, locator, address: origin, region: region || undefined },
      state: 'down',
      inUse: false,
    })),
  );
}

/** The report for a node that gave no answer, or an error. */
export function failedHealth(address: URL, { code, message }: DhtError): HealthReport {
  const down = code === 'UNAVAILABLE';
  const url = withoutCredentials(address);
  const problem = down
    ? `The node is down or out of reach, so fetches and pushes fail (${message.replace(`cannot reach ${url}: `, '')}).`
    : `The node turns the agent away: ${message}.`;
  return {
    url,
    measuredAt: Date.now(),
    state: down ? 'down' : 'degraded',
    problems: [problem],
    nodes: [{ name: address.host, state: down ? 'down' : 'refusing', inUse: false }],
  };
}

function readStore({
  engine,
  copies,
  latencyMs,
  problem,
  warning,
  members,
  disks,
}: wire.StoreHealth.$Properties): StoreReport {
  return {
    engine: engine ?? '',
    copies: copies ?? 0,
    latencyMs: rounded(latencyMs ?? 0),
    problem: problem || undefined,
    warning: warning || undefined,
    members: members?.length
      ? members.map(({ name, role, lag }) => ({ name: name ?? '', role: role ?? '', lag: lag ?? 0 }))
      : undefined,
    disks: disks
      ? { up: disks.up ?? 0, total: disks.total ?? 0, degradedObjects: disks.degradedObjects ?? 0 }
      : undefined,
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
