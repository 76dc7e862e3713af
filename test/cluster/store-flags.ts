import { randomUUID } from 'node:crypto';
import type { Sandbox } from '../support/sandbox.ts';

/** A node's flags for this etcd and a new prefix in this bucket. The sandbox gets the credentials. */
export function storeFlags(box: Sandbox, etcd: { url: string }, { endpoint, bucket, credentials }) {
  Object.assign(box.env, {
    AWS_ACCESS_KEY_ID: credentials.accessKeyId,
    AWS_SECRET_ACCESS_KEY: credentials.secretAccessKey,
    AWS_EC2_METADATA_DISABLED: 'true',
  });
  return ['--meta', etcd.url, '--chunks', `s3://${bucket}/${randomUUID()}`, '--s3-endpoint', endpoint];
}
