import { DhtError } from '../../../shared/errors.ts';
import type { Engine, Replication } from '../engine.ts';

const DEADLINE_MS = 2500;
/** An answer is reused for this long. By default, Ceph's manager gathers its figures only every 15 seconds. */
const CACHE_MS = 2000;

/** Returns an engine that reports Ceph's health, read from the Prometheus module of Ceph's manager at `url`. */
export function withCephMetrics({ name }: Engine, url: string): Engine {
  let last: { at: number; answer: Promise<Replication> } | undefined;
  return {
    name,
    inspect() {
      if (!last || Date.now() - last.at > CACHE_MS) last = { at: Date.now(), answer: scrape(url) };
      return last.answer;
    },
  };
}

async function scrape(url: string): Promise<Replication> {
  try {
    const response = await fetch(url, { signal: AbortSignal.timeout(DEADLINE_MS) });
    const text = await response.text();
    if (!response.ok) throw new Error(`status ${response.status}`);
    return readMetrics(text);
  } catch (error) {
    const { message } = DhtError.from((error as Error).cause ?? error);
    return { copies: 0, problem: `Ceph's metrics cannot be read (${message}); check --ceph-metrics` };
  }
}

function readMetrics(text: string): Replication {
  const samples = (metric: string): number[] =>
    [...text.matchAll(new RegExp(`^${metric}(?:\\{.*\\})? (\\S+)`, 'gm'))].map(([, value]) => Number(value));
  const osds = samples('ceph_osd_up');
  if (osds.length === 0) throw new Error('they list no OSD, as those of a standby manager do');
  const [degradedObjects = 0] = samples('ceph_num_objects_degraded');
  const disks = { up: osds.filter(Boolean).length, total: osds.length, degradedObjects };
  const down = disks.total - disks.up;
  const problems = [
    down > 0 && `${down} of its ${disks.total} OSDs ${down === 1 ? 'is' : 'are'} down`,
    degradedObjects > 0 && `${degradedObjects} copies of objects are missing`,
  ];
  return { copies: 0, disks, problem: problems.filter(Boolean).join(', and ') || undefined };
}
