// The chunk store on a second implementation of S3. The cluster suite has Ceph.
import { randomUUID } from 'node:crypto';
import { afterAll, beforeAll } from 'vitest';
import { S3ChunkStore } from '../../server/backend/s3/chunk-store.ts';
import { chunkStoreContract } from '../integration/store/chunk-contract.ts';
import { versionedBucketContract } from '../integration/store/versioned-contract.ts';
import { Sandbox } from '../support/sandbox.ts';
import { startMinio } from './minio.ts';

const box = new Sandbox();
let address;

beforeAll(async () => {
  address = await startMinio(box);
});
afterAll(() => box.dispose());

chunkStoreContract('MinIO', async () => {
  const prefix = `${randomUUID()}/`;
  return async () => new S3ChunkStore({ ...address, prefix });
});

versionedBucketContract('MinIO', () => address);
