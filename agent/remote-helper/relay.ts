// Connects the helper's standard input and output to the agent, or else to Git's HTTP helper.
import type { ChildProcess } from 'node:child_process';
import { writeSync } from 'node:fs';
import type { Socket } from 'node:net';
import { ByteReader, fromByteString } from '../../shared/bytes.ts';
import { DhtError, hasCode } from '../../shared/errors.ts';
import { EXIT, EXPECT_EOF, FALL_BACK, HEADER_BYTES, STDERR, STDOUT } from './frames.ts';
import type { HttpFallback, Outcome } from './frames.ts';

/** Blocks until all is written, which slows the agent to git's speed. Returns false if the reader is gone. */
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

/** Relays between git and the agent. Resolves with the exit status, unless the agent asks to fall back to HTTP. */
export function relay(socket: Socket): Promise<Outcome> {
  const { stdin } = process;
  return new Promise<Outcome>((resolve, reject) => {
    const gitLeft = (): void => resolve(0);
    stdin.on('end', gitLeft).on('error', gitLeft).pipe(socket, { end: false });
    void readFrames(socket, () => stdin.off('end', gitLeft)).then(resolve, reject);
  }).finally(() => {
    stdin.unpipe(socket);
    socket.destroy();
  });
}

async function readFrames(socket: Socket, onExpectEof: () => void): Promise<Outcome> {
  const frames = new ByteReader(socket);
  const take = async (length: number): Promise<Buffer> => {
    if (await frames.fill(length).catch(() => false)) return frames.take(length);
    const message = 'the Git DHT agent stopped before it had finished; run the command again';
    throw new DhtError('agent-not-running', message);
  };
  for (;;) {
    const header = await take(HEADER_BYTES);
    const [kind] = header;
    const payload = await take(header.readUInt32BE(1));
    if (kind === STDOUT && !writeFully(1, payload)) return 128;
    if (kind === STDERR) writeFully(2, payload);
    if (kind === EXPECT_EOF) onExpectEof();
    if (kind === EXIT) return payload[0];
    if (kind === FALL_BACK) return JSON.parse(payload.toString()) as HttpFallback;
  }
}

/** Runs Git's own HTTP helper in this one's place, and resolves with its exit status. */
export async function runHttpHelper(args: string[], fallback?: HttpFallback): Promise<number> {
  // Loading child_process would slow down the start of every helper, and few need it.
  const { spawnGit } = await import('../../platform/spawn-git.ts');
  const child = spawnGit(args, { stdio: fallback ? ['pipe', 'pipe', 'inherit'] : 'inherit' });
  if (fallback) replay(child, fallback);
  for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP'] as const) process.on(signal, () => child.kill(signal));
  return new Promise((resolve, reject) => {
    child.on('error', reject).on('close', (status) => resolve(status ?? 128));
  });
}

/** Replays git's earlier commands to the HTTP helper, drops its answers to them, and relays from then on. */
function replay(child: ChildProcess, { options, pending }: HttpFallback): void {
  const [input, output] = [child.stdin!, child.stdout!];
  // If it has ended, its status tells why.
  input.on('error', () => {});
  input.write(fromByteString(options.map((option) => `${option}\n`).join('') + pending));
  process.stdin.pipe(input);
  let repeatedAnswers = options.length;
  output.on('data', (data: Buffer) => {
    for (; repeatedAnswers > 0; repeatedAnswers--) {
      const end = data.indexOf('\n');
      if (end < 0) return;
      data = data.subarray(end + 1);
    }
    if (!writeFully(1, data)) output.destroy();
  });
}
