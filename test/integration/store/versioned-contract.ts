import * as s3 from '@aws-sdk/client-s3';
import { randomUUID } from 'node:crypto';
import { expect, test } from 'vitest';
import { S3ChunkStore } from '../../../server/backend/s3/chunk-store.ts';
import { sandbox } from '../../support/sandbox.ts';
import { watchedNode } from '../../support/watched-node.ts';
import { wireClient } from '../../support/wire-client.ts';

/** What a node must do on an S3 store whose bucket keeps old versions. */
export function versionedBucketContract(name: string, store: () => { endpoint: string; credentials }) {
  test(`on ${name}, a purge deletes a bucket's old versions, and other collections leave them`, async () => {
    const box = sandbox();
    const { endpoint, credentials } = store();
    const Bucket = `versioned-${randomUUID()}`;
    const client = new s3.S3Client({
      endpoint,
      credentials,
      region: 'us-east-1',
      forcePathStyle: true,
      requestChecksumCalculation: 'WHEN_REQUIRED',
    });
    const chunks = new S3ChunkStore({ endpoint, credentials, bucket: Bucket, prefix: 'root/' });
    box.defer(() => (client.destroy(), chunks.close()));
    await client.send(new s3.CreateBucketCommand({ Bucket }));
    await client.send(
      new s3.PutBucketVersioningCommand({ Bucket, VersioningConfiguration: { Status: 'Enabled' } }),
    );
    const oldVersions = async () =>
      (await client.send(new s3.ListObjectVersionsCommand({ Bucket }))).Versions.filter(
        ({ IsLatest }) => !IsLatest,
      ).length;

    const node = await watchedNode(box, { chunks, policy: { graceMs: 0 } });
    await box.git('.', 'init', '-q', 'a');
    await box.commit('a', { file: 'text' });
    await box.commit('a', { secret: 'a password' });
    await box.git('a', 'push', '-q', node.repo, 'main');
    await box.git('a', 'push', '-qf', node.repo, 'main~:main');
    const admin = await wireClient(box, node.repo);
    await admin.ask({ repack: {} });
    await admin.ask({ gc: {} });
    expect(await oldVersions()).toBeGreaterThan(0);
    expect((await admin.ask({ gc: { purge: ['refs/*'] } })).gc).toMatchObject({ objects: 3, warning: '' });
    expect([await oldVersions(), (await admin.ask({ scrub: {} })).scrub.problems]).toEqual([0, []]);
  });
}
