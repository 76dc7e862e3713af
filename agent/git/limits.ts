// Limits on how much a node can make the agent hold in memory or write to disk. docs/agent.md lists them.
import { statfs } from 'node:fs/promises';
import { LinkedController } from '../../shared/async/signals.ts';
import { DhtError } from '../../shared/errors.ts';
import { size } from '../../shared/format.ts';
import type { Call, Incoming } from '../../shared/rpc/call.ts';

const MIB = 1024 * 1024;
/** The most replies without data in one call. A node that reports every second reaches it after some 15 hours. */
const MAX_REPLIES = 2 ** 16;
const MAX_PROGRESS_LENGTH = 16 * MIB;
const DISK_CHECK_BYTES = 16 * MIB;
const DISK_CHECK_MS = 50;

/** A size that the user can set in MiB, in the environment in which the agent starts. */
class Limit {
  readonly bytes: number;

  constructor(
    private readonly variable: string,
    defaultMib: number,
  ) {
    const given = Number(process.env[variable]);
    this.bytes = Math.ceil((given > 0 && given < 2 ** 32 ? given : defaultMib) * MIB);
  }

  /** The error for exceeding the limit. Its message is `what`, followed by the size. */
  refusal(what: string): DhtError {
    const { variable, bytes } = this;
    const advice = `to change the limit, restart the agent with ${variable} set`;
    return new DhtError('too-large', `${what} ${size(bytes)}`, { limit: bytes, variable, advice });
  }
}

export const MAX_REFS = new Limit('GIT_DHT_MAX_REFS_MIB', 512);
export const MAX_OBJECT = new Limit('GIT_DHT_MAX_OBJECT_MIB', 2048);
const MAX_PACK = new Limit('GIT_DHT_MAX_PACK_MIB', 64 * 1024);
const MIN_FREE = new Limit('GIT_DHT_MIN_FREE_MIB', 256);

export function endlessAnswer(how: string): DhtError {
  return new DhtError('endless-answer', `the node keeps sending messages ${how}; tell its operator`);
}

/** Yields what the node sends on a call, and throws if the replies or the progress text never end. */
export async function* boundedAnswer(call: Call): AsyncGenerator<Incoming> {
  let replies = 0;
  let progress = 0;
  for await (const item of call) {
    if (!item.data?.length) replies++;
    progress += item.reply?.progress?.length ?? 0;
    if (replies > MAX_REPLIES || progress > MAX_PROGRESS_LENGTH) {
      call.cancel();
      throw endlessAnswer('and never ends its answer');
    }
    yield item;
  }
}

/** Throws if the disk that holds `folder` is nearly full. `what` is about to be written there. */
export async function checkFreeSpace(folder: string, what: string): Promise<void> {
  // Some file systems do not support statfs, or report a size of zero.
  const disk = await statfs(folder).catch(() => undefined);
  if (disk?.blocks && disk.bavail * disk.bsize < MIN_FREE.bytes)
    throw MIN_FREE.refusal(`${what} would leave the disk with less than`);
}

/** Runs `work`, in which another program downloads `what` to `folder`, and aborts it when the disk is nearly full. */
export async function whileSpaceLasts<T>(
  folder: string,
  signal: AbortSignal,
  work: (signal: AbortSignal) => Promise<T>,
  what = "the remote's pack",
): Promise<T> {
  const aborter = new LinkedController(signal);
  const check = (): Promise<void> => checkFreeSpace(folder, what);
  const timer = setInterval(
    () => void check().catch((error: unknown) => aborter.abort(error)),
    DISK_CHECK_MS,
  );
  try {
    const result = await work(aborter.signal);
    await check();
    return result;
  } finally {
    clearInterval(timer);
    aborter.unlink();
  }
}

/** Yields a pack that is being written below `folder`, and throws if it is too large or the disk is nearly full. */
export async function* boundedPack(pack: AsyncIterable<Buffer>, folder: string): AsyncGenerator<Buffer> {
  let bytes = 0;
  let checkedAt = 0;
  for await (const part of pack) {
    bytes += part.length;
    if (bytes > MAX_PACK.bytes) throw MAX_PACK.refusal("the node's pack exceeds");
    if (bytes - checkedAt >= DISK_CHECK_BYTES) {
      checkedAt = bytes;
      await checkFreeSpace(folder, "the node's pack");
    }
    yield part;
  }
}
