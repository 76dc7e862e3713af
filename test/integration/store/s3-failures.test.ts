// A stand-in gives the answers that Amazon's and Google's stores give, and that Ceph and MinIO cannot be made to.
import { once } from 'node:events';
import { createServer } from 'node:http';
import { expect, onTestFinished, test, vi } from 'vitest';
import { S3ChunkStore } from '../../../server/backend/s3/chunk-store.ts';

type Answer = [status: number, code: string, headers?: object];

/** The store fails each request with what `answer` returns for it, or else succeeds. */
async function standIn(answer: (request, count: number) => Answer | string | false) {
  vi.stubEnv('AWS_EC2_METADATA_DISABLED', 'true');
  const times: number[] = [];
  const server = createServer(async (request, response) => {
    await once(request.resume(), 'end');
    const given = answer(request, times.push(Date.now()));
    if (!Array.isArray(given)) return void response.end(given || '');
    response.writeHead(given[0], { 'content-type': 'application/xml', ...given[2] });
    response.end(`<Error><Code>${given[1]}</Code><Message>as it says</Message></Error>`);
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  const credentials = { accessKeyId: 'test', secretAccessKey: 'test' };
  const store = new S3ChunkStore({
    bucket: 'bucket',
    prefix: '',
    endpoint: `http://127.0.0.1:${server.address().port}`,
    credentials,
  });
  onTestFinished(() => store.close().then(() => void (server.close(), vi.unstubAllEnvs())));
  return { store, times };
}

test.each([
  [400, 'RequestTimeout', 2],
  [500, 'InternalError', 2],
  [503, 'SlowDown', 4],
])('%i %s is tried again', async (status, code, failures) => {
  const { store, times } = await standIn((_, count) => count <= failures && [status, code]);
  await store.put('key', Buffer.of(1));
  expect(times).toHaveLength(failures + 1);
});

test('Retry-After is obeyed', async () => {
  const { store, times } = await standIn(
    (_, count) => count === 1 && [429, 'TooManyRequests', { 'retry-after': '1' }],
  );
  await store.put('key', Buffer.of(1));
  expect(times[1] - times[0]).toBeGreaterThanOrEqual(990);
});

test("after a skewed clock, the request is signed with the store's time", async () => {
  const { store, times } = await standIn(
    ({ headers }) =>
      !headers['x-amz-date'].startsWith('2001') && [
        403,
        'RequestTimeTooSkewed',
        { date: 'Fri, 01 Jun 2001 00:00:00 GMT' },
      ],
  );
  await store.put('key', Buffer.of(1));
  expect(times).toHaveLength(2);
});

test('a refusal is not tried again', async () => {
  const { store, times } = await standIn(() => [403, 'AccessDenied']);
  await expect(store.put('key', Buffer.of(1))).rejects.toMatchObject({ reason: 'store-refused' });
  expect(times).toHaveLength(1);
});

test('an absent key is deleted, unless the whole bucket is absent', async () => {
  const { store } = await standIn((_, count) => [404, count === 1 ? 'NoSuchKey' : 'NoSuchBucket']);
  await store.delete('key');
  await expect(store.delete('key')).rejects.toThrow('does not exist');
});

test('a purge promises nothing where old versions cannot be listed or deleted', async () => {
  const unlisted = await standIn(() => [403, 'AccessDenied']);
  expect(await unlisted.store.eraseDeleted('id/')).toContain('s3:ListBucketVersions');
  const listing =
    '<ListVersionsResult><Version><Key>id/a</Key><VersionId>1</VersionId><IsLatest>false</IsLatest></Version></ListVersionsResult>';
  const locked = await standIn(({ method }) => (method === 'GET' ? listing : [403, 'AccessDenied']));
  await expect(locked.store.eraseDeleted('id/')).rejects.toThrow('still holds the purged data');
});
