// Keeps each node's latency and lag from the health reports of a connection, for as long as that connection lasts.
import type { HealthReport, NodeReport, Sample } from '../client/health-api.ts';
import type { Connection } from '../remote/connection.ts';
import { addSample, MAX_SAMPLES } from '../remote/samples.ts';

type NodeSamples = Record<'latency' | 'lag', Sample[]>;

/** The inner key is a node's locator, or its name if it has none. */
const measured = new WeakMap<Connection, Map<string, NodeSamples>>();

/** Records a report, and gives its nodes their samples. Those include the pings that keep the connection open. */
export function withSamples(connection: Connection, report: HealthReport): HealthReport {
  const before = measured.get(connection);
  const listed = new Map<string, NodeSamples>();
  const known = connection.knownNodes();
  const nodes = report.nodes.map((node): NodeReport => {
    const key = node.locator ?? node.name;
    const samples = before?.get(key) ?? { latency: [], lag: [] };
    listed.set(key, samples);
    const down = node.state === 'down';
    // The latency of a node that is not in use comes from an earlier probe, which its route has recorded.
    if (down || node.inUse) addSample(samples.latency, down ? undefined : node.latencyMs);
    if (down || node.lag !== undefined) addSample(samples.lag, down ? undefined : node.lag);
    const route = node.inUse ? connection.route : known.find(({ locator }) => locator === node.locator);
    const latencies = [...samples.latency, ...(route?.roundTrips ?? [])].sort((a, b) => a.at - b.at);
    return { ...node, latencySamples: latencies.slice(-MAX_SAMPLES), lagSamples: [...samples.lag] };
  });
  measured.set(connection, listed);
  return { ...report, nodes };
}

/** Records that no node has answered. */
export function recordOutage(connection: Connection): void {
  for (const { latency, lag } of measured.get(connection)?.values() ?? []) {
    addSample(latency, undefined);
    addSample(lag, undefined);
  }
}
