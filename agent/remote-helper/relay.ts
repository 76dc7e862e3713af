import { writeSync } from 'node:fs';
import type { Socket } from 'node:net';
import { ByteReader } from '../../shared/byte-reader.ts';
import { DhtError, hasCode } from '../../shared/errors.ts';
import { EXIT, HAND_OVER, HEADER_BYTES, LAST_ANSWER, MESSAGE, OUTPUT, type Handover } from './frames.ts';

/** Blocks until all is written, which holds the agent back to git's pace. False if nobody reads any more. */
export function writeFully(descriptor: number, data: Buffer): boolean {
  for (let at = 0; at < data.length;) {
    try {
      at += writeSync(descriptor, data, at);
    } catch (error) {
      if (!hasCode(error, 'EAGAIN')) return false;
      Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 1);
    }
  }
  return true;
}

/** Joins git to the agent. Resolves with the exit status, unless the agent hands the conversation over. */
export function relay(socket: Socket): Promise<number | Handover> {
  const { stdin } = process;
  return new Promise<number | Handover>((resolve, reject) => {
    const leave = (): void => resolve(0);
    stdin.on('end', leave).on('error', leave).pipe(socket, { end: false });
    void follow(socket, () => stdin.off('end', leave)).then(resolve, reject);
  }).finally(() => {
    stdin.unpipe(socket);
    socket.destroy();
  });
}

async function follow(socket: Socket, onLastAnswer: () => void): Promise<number | Handover> {
  const frames = new ByteReader(socket);
  const take = async (length: number): Promise<Buffer> => {
    if (await frames.fill(length).catch(() => false)) return frames.take(length);
    throw new DhtError(
      'agent-not-running',
      'the Git DHT agent stopped before it had finished; run the command again',
    );
  };
  for (;;) {
    const header = await take(HEADER_BYTES);
    const [kind] = header;
    const payload = await take(header.readUInt32BE(1));
    if (kind === OUTPUT && !writeFully(1, payload)) return 128;
    if (kind === MESSAGE) writeFully(2, payload);
    if (kind === LAST_ANSWER) onLastAnswer();
    if (kind === EXIT) return payload[0];
    if (kind === HAND_OVER) return JSON.parse(payload.toString()) as Handover;
  }
}
