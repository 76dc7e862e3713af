import type { Socket } from 'node:net';
import { Duplex } from 'node:stream';
import type { Connection, ServerChannel } from 'ssh2';
import { printable } from '../../shared/bytes.ts';

/** The most that is encrypted at once, before other work gets a turn or the socket is waited for. */
const MAX_WRITE_BYTES = 256 * 1024;

/**
 * The standard input and output of one SSH command. ssh2's own stream writes as much as the client's window allows,
 * however full the socket is, and does not close while it has unread input. This one waits for the socket, and its
 * owner destroys it when the client leaves.
 */
export class Channel extends Duplex {
  /** Counts the bytes in both directions. */
  bytesMoved = 0;
  private resumeWriting: (() => void) | undefined;

  constructor(
    private readonly channel: ServerChannel,
    private readonly client: Connection,
    private readonly socket: Socket,
  ) {
    super({ autoDestroy: false });
    // Each of these errors is followed by 'close'.
    for (const stream of [this, channel, channel.stderr]) stream.on('error', () => {});
    channel.on('data', (data: Buffer) => {
      this.bytesMoved += data.length;
      if (!this.destroyed && !this.push(data)) channel.pause();
    });
    channel.on('end', () => this.destroyed || this.push(null));
  }

  /** Resolves when all that has been written is with the socket, or can no longer be sent. */
  flush(): Promise<void> {
    return new Promise((resolve) => {
      if (!this.writable) return resolve();
      const done = (): void => {
        this.off('close', done);
        resolve();
      };
      this.once('close', done).write(Buffer.alloc(0), done);
    });
  }

  /** Writes a line to the standard error. */
  warn(line: string): void {
    if (!this.destroyed) this.channel.stderr.write(`${printable(line.trimEnd())}\n`);
  }

  /** Ends the command. `message` goes to its standard error. */
  async exit(status: number, message?: string): Promise<void> {
    await this.flush();
    if (this.destroyed) return;
    const { channel } = this;
    const finish = (): void => {
      channel.exit(status);
      channel.end();
    };
    if (message) channel.stderr.write(`${printable(message)}\n`, finish);
    else finish();
  }

  override _read(): void {
    this.channel.resume();
  }

  override _writev(chunks: { chunk: Buffer }[], done: (error?: Error) => void): void {
    const data = chunks.length === 1 ? chunks[0].chunk : Buffer.concat(chunks.map(({ chunk }) => chunk));
    this.send(data).then(() => done(), done);
  }

  override _final(done: () => void): void {
    this.channel.exit(0);
    this.channel.end();
    done();
  }

  override _destroy(error: Error | null, done: (error: Error | null) => void): void {
    this.resumeWriting?.();
    this.channel.close();
    this.channel.resume();
    done(error);
  }

  private async send(data: Buffer): Promise<void> {
    const { channel, client, socket } = this;
    for (let at = 0; at < data.length && !this.destroyed; at += MAX_WRITE_BYTES) {
      const part = data.subarray(at, at + MAX_WRITE_BYTES);
      await this.until((resume) => {
        const before = socket.bytesWritten;
        let isQueued = false;
        socket.cork();
        channel.write(part, () => isQueued || resume());
        socket.uncork();
        // During a key exchange, ssh2 takes every packet and queues it in memory.
        isQueued = channel.writableLength === 0 && socket.bytesWritten === before;
        if (isQueued) client.once('handshake', resume);
      });
      this.bytesMoved += part.length;
      if (socket.writableNeedDrain) await this.until((resume) => socket.once('drain', resume));
    }
  }

  /** Waits until `start` calls back, or this stream is destroyed. */
  private until(start: (resume: () => void) => void): Promise<void> {
    return new Promise((resolve) => {
      if (this.destroyed) return resolve();
      this.resumeWriting = resolve;
      start(() => resolve());
    });
  }
}
