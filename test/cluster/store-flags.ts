import { randomUUID } from 'node:crypto';
import type { Sandbox } from '../support/sandbox.ts';

/** Gives the sandbox the bucket's credentials, and returns a new place in it, as `--chunks` takes one. */
export function newChunkStore(box: Sandbox, { bucket, credentials }) {
  Object.assign(box.env, {
    AWS_ACCESS_KEY_ID: credentials.accessKeyId,
    AWS_SECRET_ACCESS_KEY: credentials.secretAccessKey,
    AWS_EC2_METADATA_DISABLED: 'true',
  });
  return `s3://${bucket}/${randomUUID()}`;
}

export function storeFlags(box: Sandbox, etcd: { url: string }, s3) {
  return ['--meta', etcd.url, '--chunks', newChunkStore(box, s3), '--s3-endpoint', s3.endpoint];
}
