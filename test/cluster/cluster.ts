import { inject } from 'vitest';
import { NodeProcess } from '../support/node-process.ts';
import { sandbox } from '../support/sandbox.ts';
import { startEtcd } from './etcd.ts';
import { storeFlags } from './store-flags.ts';

/** Three etcd members of its own, a prefix in the suite's Ceph, and a way to start nodes on them. */
export async function cluster(box = sandbox(), tls = undefined) {
  const etcd = await startEtcd(box, tls);
  const flags = storeFlags(box, etcd, inject('s3'));
  const start = (count: number) =>
    Promise.all(
      Array.from({ length: count }, (_, at) => new NodeProcess(box, box.path(`node-${at}`), flags).start()),
    );
  const command = (...args: string[]) => box.run('.', 'git-dht-node', args);
  return { box, etcd, flags, start, command };
}
