import { Counter, Gauge, Histogram, Registry } from 'prom-client';
import type { CountedChunkStore } from '../backend/chunk-store.ts';
import type { DiskCache } from '../backend/disk-cache.ts';
import type { Caches } from '../odb/caches.ts';
import type { Problems } from '../repository/problems.ts';
import type { Workers } from '../worker/workers.ts';
import type { RequestContext } from './request-context.ts';

/** Later repositories share the label OTHERS, which is no valid name, so that the number of series is bounded. */
export const MAX_REPOSITORY_LABELS = 200;
const OTHERS = '(other)';

interface Observed {
  caches: Caches;
  chunks: CountedChunkStore;
  disk: DiskCache | undefined;
  workers: Workers;
  problems: Problems;
}

/** A node's Prometheus metrics, counted since it started. */
export class Metrics {
  readonly registry = new Registry();
  private readonly labelled = new Set<string>();
  private readonly requests;
  private readonly seconds;
  private readonly transfers;

  constructor({ caches, chunks, disk, workers, problems }: Observed) {
    const registers = [this.registry];
    this.requests = new Counter({
      name: 'git_dht_requests_total',
      help: 'Requests that have ended, by their error code or OK.',
      labelNames: ['operation', 'outcome'],
      registers,
    });
    this.seconds = new Histogram({
      name: 'git_dht_request_seconds',
      help: 'How long requests took.',
      labelNames: ['operation'],
      buckets: [0.005, 0.025, 0.1, 0.5, 2.5, 10, 60, 300],
      registers,
    });
    this.transfers = new Counter({
      name: 'git_dht_transfers_total',
      help: 'Fetches that sent a pack, and pushes.',
      labelNames: ['repository', 'kind'],
      registers,
    });
    const counters: [string, string, () => number][] = [
      ['git_dht_chunk_store_reads_total', "The node's reads of the chunk store.", () => chunks.reads],
      ['git_dht_chunk_store_writes_total', "The node's writes of the chunk store.", () => chunks.writes],
      [
        'git_dht_page_reads_total',
        "Pages of indexes and bitmaps that were read from the node's disk.",
        () => caches.pages.counter('pageReads'),
      ],
    ];
    for (const [name, help, read] of counters) {
      const counter: Counter = new Counter({
        name,
        help,
        registers,
        collect() {
          counter.reset();
          counter.inc(read());
        },
      });
    }
    const problemGauge: Gauge = new Gauge({
      name: 'git_dht_repository_problems',
      help: 'Repositories with a mirror that is stuck or refuses refs, failed maintenance, or damage.',
      labelNames: ['repository', 'kind'],
      registers,
      collect() {
        problemGauge.reset();
        for (const [at, { repository, kind }] of problems.all.entries())
          problemGauge.inc({ repository: at < MAX_REPOSITORY_LABELS ? repository : OTHERS, kind });
      },
    });
    const { jobMemory, fetchMemory } = workers;
    const gauges: [string, string, () => number][] = [
      ['git_dht_cache_bytes', 'Stored data that is cached.', () => caches.bytes],
      ['git_dht_cache_capacity_bytes', 'The most that may be cached.', () => caches.capacity],
      [
        'git_dht_disk_cache_bytes',
        "Stored files that are cached on the node's disk.",
        () => disk?.bytes ?? 0,
      ],
      [
        'git_dht_memory_reserved_bytes',
        'Memory that running work has reserved.',
        () => jobMemory.reserved + fetchMemory.reserved,
      ],
      [
        'git_dht_memory_waiting',
        'Requests and jobs that wait for memory.',
        () => jobMemory.waiting + fetchMemory.waiting,
      ],
      ['process_resident_memory_bytes', 'Resident memory.', () => process.memoryUsage.rss()],
    ];
    for (const [name, help, read] of gauges) {
      const gauge: Gauge = new Gauge({ name, help, registers, collect: () => gauge.set(read()) });
    }
  }

  count({ info: { operation, name }, transfer, failure }: RequestContext, seconds: number): void {
    this.requests.inc({ operation, outcome: failure?.code ?? 'OK' });
    if (operation !== 'subscribe') this.seconds.observe({ operation }, seconds);
    if (!transfer) return;
    if (this.labelled.size < MAX_REPOSITORY_LABELS) this.labelled.add(name);
    this.transfers.inc({ repository: this.labelled.has(name) ? name : OTHERS, kind: transfer });
  }
}
