import { inject } from 'vitest';
import { NodeProcess } from '../../support/node-process.ts';
import type { Sandbox } from '../../support/sandbox.ts';
import { startEtcd } from '../etcd.ts';
import { freePort, untilItWorks } from '../servers.ts';
import { newChunkStore } from '../store-flags.ts';
import { Network } from './network.ts';

export type Rig = Awaited<ReturnType<typeof startRig>>;

const portOf = (url: string) => Number(new URL(url).port);

/** Three nodes and three etcd members on the suite's Ceph, with a relay on every link that leaves one of them. */
export async function startRig(box: Sandbox) {
  const network = new Network(box);
  let members = 0;
  const etcd = await startEtcd(box, undefined, { relay: (port) => network.relay(port, `etcd-${members++}`) });
  const { endpoint } = inject('s3');
  const chunks = newChunkStore(box, inject('s3'));
  const nodes: NodeProcess[] = [];
  for (const name of ['node-0', 'node-1', 'node-2']) {
    const via = async (url: string, callee: string) =>
      `127.0.0.1:${await network.relay(portOf(url), callee, name)}`;
    const hosts = await Promise.all(etcd.endpoints.map((url, at) => via(url, `etcd-${at}`)));
    const s3 = `http://${await via(endpoint, 's3')}`;
    const flags = ['--meta', `etcd://${hosts.join()}`, '--chunks', chunks, '--s3-endpoint', s3];
    const node = new NodeProcess(box, box.path(name), flags);
    // A port of the kernel's choice could go to a client while the node is down.
    node.url = `http://127.0.0.1:${await freePort()}`;
    nodes.push(node);
  }
  await Promise.all(nodes.map((node) => untilItWorks(() => node.start(), 60)));

  /** What a member believes. Undefined if it does not answer. */
  async function role(member: number) {
    const request = { method: 'POST', body: '{}', signal: AbortSignal.timeout(2000) };
    const status = await fetch(`${etcd.endpoints[member]}/v3/maintenance/status`, request)
      .then((response) => response.json())
      .catch(() => undefined);
    if (!status?.leader) return undefined;
    return status.leader === status.header.member_id ? 'leader' : 'follower';
  }

  return { network, etcd, nodes, role };
}
