import { randomUUID } from 'node:crypto';
import { inject } from 'vitest';
import { NodeProcess } from '../support/node-process.ts';
import { sandbox } from '../support/sandbox.ts';
import { startEtcd } from './etcd.ts';

/** Three etcd members of its own, a prefix in the suite's Ceph, and a way to start nodes on them. */
export async function cluster(box = sandbox(), tls = undefined) {
  const etcd = await startEtcd(box, tls);
  const { endpoint, bucket, credentials } = inject('s3');
  Object.assign(box.env, {
    AWS_ACCESS_KEY_ID: credentials.accessKeyId,
    AWS_SECRET_ACCESS_KEY: credentials.secretAccessKey,
    AWS_EC2_METADATA_DISABLED: 'true',
  });
  const flags = ['--meta', etcd.url, '--chunks', `s3://${bucket}/${randomUUID()}`, '--s3-endpoint', endpoint];
  const start = (count: number) =>
    Promise.all(
      Array.from({ length: count }, (_, at) => new NodeProcess(box, box.path(`node-${at}`), flags).start()),
    );
  const command = (...args: string[]) => box.run('.', 'git-dht-node', args);
  return { box, etcd, flags, start, command };
}
