// The chunk store on a second implementation of S3. The cluster suite has Ceph.
import * as s3 from '@aws-sdk/client-s3';
import { randomUUID } from 'node:crypto';
import { afterAll, beforeAll } from 'vitest';
import { S3ChunkStore } from '../../server/backend/s3/chunk-store.ts';
import { freePort, startServer, untilItWorks } from '../cluster/servers.ts';
import { chunkStoreContract } from '../integration/store/chunk-contract.ts';
import { versionedBucketContract } from '../integration/store/versioned-contract.ts';
import { Sandbox } from '../support/sandbox.ts';
import { condaProgram } from './tools.ts';

const box = new Sandbox();
const address = {
  bucket: 'git-dht',
  endpoint: '',
  credentials: { accessKeyId: 'test', secretAccessKey: 'test-secret' },
};

beforeAll(async () => {
  process.env.AWS_EC2_METADATA_DISABLED = 'true';
  const host = `127.0.0.1:${await freePort()}`;
  const { accessKeyId, secretAccessKey } = address.credentials;
  const env = {
    HOME: box.root,
    MINIO_ROOT_USER: accessKeyId,
    MINIO_ROOT_PASSWORD: secretAccessKey,
    MINIO_UPDATE: 'off',
    MINIO_BROWSER: 'off',
  };
  const args = ['server', '--quiet', '--address', host, box.path('data')];
  box.defer((await startServer(condaProgram('clients', 'minio'), args, box.path('minio.log'), env)).kill);
  address.endpoint = `http://${host}`;
  const client = new s3.S3Client({ ...address, region: 'us-east-1', forcePathStyle: true });
  await untilItWorks(() => client.send(new s3.CreateBucketCommand({ Bucket: address.bucket })), 60);
  client.destroy();
});
afterAll(() => box.dispose());

chunkStoreContract('MinIO', async () => {
  const prefix = `${randomUUID()}/`;
  return async () => new S3ChunkStore({ ...address, prefix });
});

versionedBucketContract('MinIO', () => address);
