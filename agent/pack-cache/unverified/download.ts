// Downloads a cached pack, and writes Git's index of it from the node's. No object's id is computed here.
import { createHash } from 'node:crypto';
import { open, rename, type FileHandle } from 'node:fs/promises';
import { dirname } from 'node:path';
import { PIECE_BYTES } from '../../../shared/bytes.ts';
import { DhtError } from '../../../shared/errors.ts';
import { fromHex, toHex } from '../../../shared/git/object.ts';
import { IndexBuilder, type IndexPart } from '../../../shared/pack/index-builder.ts';
import { boundedPack, checkFreeSpace, MAX_OBJECT } from '../../git/limits.ts';
import type { PackPaths } from '../../git/pack-files.ts';
import type { Connection } from '../../remote/connection.ts';
import { streamChunks, streamIds } from '../chunks.ts';
import type { DownloadObserver } from '../download.ts';
import { hashOf, type ListedPack } from '../listing.ts';

/** `git index-pack` needs this much for each object, so a pack that it would refuse is refused here too. */
const GIT_BYTES_PER_OBJECT = 64;

interface Download extends DownloadObserver {
  connection: Connection;
  pack: ListedPack;
}

/** Returns the checksum of the index. The caller removes the folder of `paths` if this fails. */
export async function downloadUnverified(paths: PackPaths, job: Download): Promise<string> {
  const { metadata } = job.pack;
  if (metadata.objects * GIT_BYTES_PER_OBJECT > MAX_OBJECT.bytes)
    throw MAX_OBJECT.refusal("the table of objects of the node's pack exceeds");
  const builder = new IndexBuilder(metadata.objects, hashOf(metadata).length);
  const unfinished = `${paths.idx}.new`;
  const checksum = await withNewFile(paths.pack, async (packFile) => {
    await writePack(packFile, dirname(paths.pack), builder, job);
    const indexing = withNewFile(unfinished, (file) => writeIndex(file, dirname(paths.idx), builder, job));
    // The disk takes the pack while the index arrives.
    const syncing = packFile.sync();
    await Promise.allSettled([indexing, syncing]);
    return syncing.then(() => indexing);
  });
  await rename(unfinished, paths.idx);
  return checksum;
}

async function withNewFile<T>(path: string, work: (file: FileHandle) => Promise<T>): Promise<T> {
  const file = await open(path, 'wx+', 0o444);
  return work(file).finally(() => file.close());
}

async function writePack(
  file: FileHandle,
  folder: string,
  builder: IndexBuilder,
  { connection, pack, signal, onProgress, onReceived }: Download,
): Promise<void> {
  const { checksum, bytes: total } = pack.metadata;
  const { name, length } = hashOf(pack.metadata);
  const hash = createHash(name);
  const chunks = streamChunks(connection, pack, 0, signal, (data, starts) =>
    builder.addEntries(data, starts),
  );
  let done = 0;
  for await (const bytes of boundedPack(chunks, folder)) {
    const writing = write(file, { position: done, bytes });
    if (done < total - length) hash.update(bytes);
    await writing;
    done += bytes.length;
    onReceived?.(bytes.length);
    onProgress({ phase: 'Receiving the cached pack', bytes: done });
  }
  if (hash.digest('hex') !== checksum)
    throw new DhtError('damaged-cached-pack', 'the cached pack is not the one that the node listed');
}

async function writeIndex(
  file: FileHandle,
  folder: string,
  builder: IndexBuilder,
  { connection, pack, signal, onProgress, onReceived }: Download,
): Promise<string> {
  const { checksum, objects: total } = pack.metadata;
  const { name, length } = hashOf(pack.metadata);
  let done = 0;
  for await (const records of streamIds(connection, pack, signal)) {
    for (const part of builder.addIds(records)) await write(file, part);
    await checkFreeSpace(folder, "the index of the node's pack");
    done += records.length / (length + 4);
    onReceived?.(records.length);
    onProgress({ phase: 'Receiving its index', done, total });
  }
  for (const part of builder.finish(fromHex(checksum))) await write(file, part);

  // The tables have grown side by side, so the file can be hashed only now.
  const hash = createHash(name);
  const buffer = Buffer.allocUnsafe(PIECE_BYTES);
  let position = 0;
  for (let bytesRead = -1; bytesRead !== 0; position += bytesRead) {
    ({ bytesRead } = await file.read(buffer, 0, buffer.length, position));
    hash.update(buffer.subarray(0, bytesRead));
  }
  const bytes = hash.digest();
  await write(file, { position, bytes });
  await file.sync();
  return toHex(bytes);
}

async function write(file: FileHandle, { position, bytes }: IndexPart): Promise<void> {
  for (let at = 0; at < bytes.length;)
    at += (await file.write(bytes, at, bytes.length - at, position + at)).bytesWritten;
}
