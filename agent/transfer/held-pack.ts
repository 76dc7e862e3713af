import { randomUUID } from 'node:crypto';
import { open, unlink, type FileHandle } from 'node:fs/promises';
import { join } from 'node:path';
import { boundedPack } from '../git/limits.ts';

const MEMORY_BYTES = 8 * 1024 * 1024;
const MEMORY_PARTS = 4096;

/**
 * Reads all of `pack` before `use` sees any of it, for a reader that could not begin again. What does not
 * fit in memory goes to a file in `folder` that has no name, so that a crash leaves nothing.
 */
export async function withWholePack(
  pack: AsyncIterable<Buffer>,
  { folder, onBytes }: { folder: string; onBytes?: (bytes: number) => void },
  use: (pack: AsyncIterable<Buffer>) => Promise<void>,
): Promise<void> {
  const start: Buffer[] = [];
  let rest: FileHandle | undefined;
  async function* whole(): AsyncGenerator<Buffer> {
    yield* start;
    if (rest) yield* rest.createReadStream({ start: 0, autoClose: false, highWaterMark: 1 << 20 });
  }
  try {
    let bytes = 0;
    for await (const part of boundedPack(pack, folder)) {
      bytes += part.length;
      onBytes?.(bytes);
      if ((bytes > MEMORY_BYTES || start.length === MEMORY_PARTS) && !rest) {
        const path = join(folder, `tmp_git-dht-${randomUUID()}`);
        rest = await open(path, 'ax+', 0o600);
        await unlink(path);
      }
      if (rest) await rest.appendFile(part);
      // A copy, because a view would keep the whole message alive.
      else start.push(Buffer.from(part));
    }
    await use(whole());
  } finally {
    await rest?.close();
  }
}
