import * as s3 from '@aws-sdk/client-s3';
import { freePort, startServer, untilItWorks } from '../cluster/servers.ts';
import type { Sandbox } from '../support/sandbox.ts';
import { condaProgram } from './tools.ts';

/** A MinIO on loopback with one bucket, which lasts as long as the sandbox. */
export async function startMinio(box: Sandbox) {
  process.env.AWS_EC2_METADATA_DISABLED = 'true';
  const host = `127.0.0.1:${await freePort()}`;
  const credentials = { accessKeyId: 'test', secretAccessKey: 'test-secret' };
  const address = { bucket: 'git-dht', endpoint: `http://${host}`, credentials };
  const env = {
    HOME: box.root,
    MINIO_ROOT_USER: credentials.accessKeyId,
    MINIO_ROOT_PASSWORD: credentials.secretAccessKey,
    MINIO_UPDATE: 'off',
    MINIO_BROWSER: 'off',
  };
  const args = ['server', '--quiet', '--address', host, box.path('data')];
  box.defer((await startServer(condaProgram('clients', 'minio'), args, box.path('minio.log'), env)).kill);
  const client = new s3.S3Client({ ...address, region: 'us-east-1', forcePathStyle: true });
  await untilItWorks(() => client.send(new s3.CreateBucketCommand({ Bucket: address.bucket })), 60);
  client.destroy();
  return address;
}
