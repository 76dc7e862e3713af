import { Counter, Gauge, type Registry } from 'prom-client';

/** The Prometheus metrics of the read-through cache. The label `upstream` is a name that `--upstream` gives. */
export class CacheMetrics {
  readonly reads;
  readonly requests;
  readonly downloads;
  readonly downloadedBytes;
  readonly savedBytes;

  constructor(registry: Registry, diskBytes: () => number) {
    const registers = [registry];
    const counter = (name: string, help: string, ...labels: string[]): Counter =>
      new Counter({
        name: `git_dht_upstream_${name}_total`,
        help,
        labelNames: ['upstream', ...labels],
        registers,
      });
    this.reads = counter(
      'reads',
      'Packs and LFS objects that the cache has sent: a hit, a miss or stale.',
      'kind',
      'result',
    );
    this.requests = counter('requests', 'Requests that the cache has sent to the host.', 'kind');
    this.downloads = counter('downloads', 'Packs and LFS objects that the cache has downloaded.', 'kind');
    this.downloadedBytes = counter('downloaded_bytes', 'The bytes of those downloads.');
    this.savedBytes = counter(
      'saved_bytes',
      'Bytes that the cache has sent for reads that caused no download.',
    );
    const gauge: Gauge = new Gauge({
      name: 'git_dht_upstream_disk_bytes',
      help: "The size of the cache's copies and LFS objects.",
      registers,
      collect: () => gauge.set(diskBytes()),
    });
  }
}
