import { randomUUID } from 'node:crypto';
import { open, unlink, type FileHandle } from 'node:fs/promises';
import { join } from 'node:path';
import { size } from '../../shared/format.ts';

const MEMORY_BYTES = 8 * 1024 * 1024;
const MEMORY_PARTS = 4096;
/** A download that is shorter than this shows no progress. */
const PROGRESS_MS = 500;

/**
 * Downloads all of `pack` before `use` sees any of it. What does not fit in memory goes to an unlinked file in
 * `folder`, so that a crash leaves nothing behind. Git can show no progress meanwhile, so `onMessage` is given it.
 */
export async function spoolPack(
  pack: AsyncIterable<Buffer>,
  { folder, onMessage }: { folder: string; onMessage?: (text: string) => void },
  use: (pack: AsyncIterable<Buffer>) => Promise<void>,
): Promise<void> {
  const inMemory: Buffer[] = [];
  let file: FileHandle | undefined;
  async function* replay(): AsyncGenerator<Buffer> {
    yield* inMemory;
    if (file) yield* file.createReadStream({ start: 0, autoClose: false, highWaterMark: 1 << 20 });
  }
  const startedAt = Date.now();
  let shownAt = startedAt;
  let bytes = 0;
  try {
    for await (const part of pack) {
      bytes += part.length;
      if (Date.now() - shownAt >= PROGRESS_MS) {
        shownAt = Date.now();
        onMessage?.(`Downloading: ${size(bytes)}   \r`);
      }
      if ((bytes > MEMORY_BYTES || inMemory.length === MEMORY_PARTS) && !file) {
        const path = join(folder, `tmp_git-dht-${randomUUID()}`);
        file = await open(path, 'ax+', 0o600);
        await unlink(path);
      }
      if (file) await file.appendFile(part);
      // The part is copied, because a view would keep the whole message alive.
      else inMemory.push(Buffer.from(part));
    }
    if (shownAt !== startedAt) onMessage?.(`Downloading: ${size(bytes)}, done.\n`);
    await use(replay());
  } finally {
    await file?.close();
  }
}
