import { beforeAll, describe, test } from 'vitest';
import startCeph from '../cluster/ceph.ts';
import { startEtcd } from '../cluster/etcd.ts';
import { storeFlags } from '../cluster/store-flags.ts';
import { sandbox } from '../support/sandbox.ts';
import { RELEASES } from './releases.ts';
import { expectUpgrade } from './stores.ts';

// Ceph starts here and not in the global setup, so that the other files neither wait for it nor need it.
const ceph: Record<string, unknown> = {};
beforeAll(() => startCeph({ provide: (name: string, value: unknown) => (ceph[name] = value) }));

describe.each(RELEASES)('what the release $name wrote to etcd and S3', (release) => {
  test('opens whole, and takes further writes', async () => {
    const box = sandbox();
    await expectUpgrade(box, release, storeFlags(box, await startEtcd(box), ceph.s3));
  });
});
