import { randomUUID } from 'node:crypto';
import { afterAll, beforeAll, inject } from 'vitest';
import { EtcdMetadataStore } from '../../server/backend/etcd/metadata-store.ts';
import { S3ChunkStore } from '../../server/backend/s3/chunk-store.ts';
import { chunkStoreContract } from '../integration/store/chunk-contract.ts';
import { metadataStoreContract } from '../integration/store/metadata-contract.ts';
import { versionedBucketContract } from '../integration/store/versioned-contract.ts';
import { Sandbox } from '../support/sandbox.ts';
import { startEtcd } from './etcd.ts';

const box = new Sandbox();
let endpoints: string[];
beforeAll(async () => void ({ endpoints } = await startEtcd(box)));
afterAll(() => box.dispose());

metadataStoreContract('etcd', async () => {
  const prefix = `/${randomUUID()}/`;
  return async () => new EtcdMetadataStore({ endpoints }, prefix);
});

chunkStoreContract("Ceph's S3", async () => {
  const prefix = `${randomUUID()}/`;
  return async () => new S3ChunkStore({ ...inject('s3'), prefix });
});

versionedBucketContract('Ceph', () => inject('s3'));
