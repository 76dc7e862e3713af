import { mkdirSync } from 'node:fs';
import { startServer, untilItWorks } from '../../cluster/servers.ts';
import { newChunkStore } from '../../cluster/store-flags.ts';
import { condaProgram } from '../../interop/tools.ts';
import type { Sandbox } from '../../support/sandbox.ts';
import type { Host } from '../network.ts';

/** Starts one etcd member and a MinIO on a host, and returns the flags that give them to a node. No fault touches them. */
export async function clusterStores(box: Sandbox, host: Host) {
  const [etcd, s3] = [2379, 9000].map((port) => `http://${host.address}:${port}`);
  const bucket = { bucket: 'git-dht', credentials: { accessKeyId: 'test', secretAccessKey: 'test-secret' } };
  // MinIO takes each folder of its drive for a bucket.
  mkdirSync(box.path('minio', bucket.bucket), { recursive: true });
  const env = {
    HOME: box.root,
    MINIO_ROOT_USER: bucket.credentials.accessKeyId,
    MINIO_ROOT_PASSWORD: bucket.credentials.secretAccessKey,
    MINIO_UPDATE: 'off',
    MINIO_BROWSER: 'off',
  };
  const commands = [
    host.command('etcd', [
      `--data-dir=${box.path('etcd')}`,
      `--listen-client-urls=${etcd}`,
      `--advertise-client-urls=${etcd}`,
    ]),
    host.command(condaProgram('clients', 'minio'), [
      'server',
      '--quiet',
      '--address',
      new URL(s3).host,
      box.path('minio'),
    ]),
  ];
  for (const command of commands)
    box.defer((await startServer(...command, box.path('stores.log'), env)).kill);
  for (const check of [`${etcd}/health`, `${s3}/minio/health/cluster`]) {
    const url = await host.reach(check);
    await untilItWorks(
      async () => (await fetch(url)).ok || Promise.reject(new Error(`${check} is not ready`)),
      60,
    );
  }
  return [
    '--meta',
    etcd.replace('http', 'etcd'),
    '--chunks',
    newChunkStore(box, bucket),
    '--s3-endpoint',
    s3,
  ];
}
