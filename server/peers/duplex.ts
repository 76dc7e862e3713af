// Presents a libp2p stream as a stream of Node's, with back-pressure in both directions.
import type { Stream } from '@libp2p/interface';
import { Duplex } from 'node:stream';
import { DhtError } from '../../shared/errors.ts';

/** With its header, a frame of this size fills one Noise message. Other streams get their turn between frames. */
const FRAME_BYTES = 65_519 - 12;
const BUFFER_BYTES = 256 * 1024;

type Done = (error?: Error | null) => void;

export class PeerDuplex extends Duplex {
  private hasPeerFinished: boolean;
  private isClosing = false;

  constructor(private readonly stream: Stream) {
    super({ highWaterMark: BUFFER_BYTES });
    // The connection can break before the stream's user has added a listener, and that must not end the process.
    this.on('error', () => {});
    this.hasPeerFinished = stream.status === 'open' && stream.remoteWriteStatus === 'closed';
    stream.addEventListener('remoteCloseWrite', () => (this.hasPeerFinished = true));
    stream.addEventListener('message', ({ data }) => {
      for (const piece of data instanceof Uint8Array ? [data] : data) this.push(piece);
      if (this.readableLength >= BUFFER_BYTES && stream.readStatus === 'readable') stream.pause();
    });
    // libp2p reports a lost connection as an ordinary end, which would pass a cut-off message as a whole one.
    stream.addEventListener('end', () => this.hasPeerFinished && this.push(null));
    stream.addEventListener('close', ({ error }) => {
      if (error || !this.hasPeerFinished || !this.isClosing) this.destroy(broken(error));
    });
    if (stream.status !== 'open') this.destroy(broken());
    else if (stream.readableEnded) this.push(null);
  }

  override _read(): void {
    try {
      if (this.stream.readStatus === 'paused') this.stream.resume();
    } catch (cause) {
      // Resuming also tells the peer, which cannot be done, and is needless, once the stream has closed.
      if (this.stream.status !== 'closed') this.destroy(broken(cause));
    }
  }

  override _writev(writes: { chunk: Buffer }[], done: Done): void {
    // Small writes that have piled up share a frame.
    const bytes = writes.length === 1 ? writes[0].chunk : Buffer.concat(writes.map(({ chunk }) => chunk));
    this.send(bytes).then(
      () => done(),
      (cause: unknown) => done(broken(cause)),
    );
  }

  override _final(done: Done): void {
    this.isClosing = true;
    this.stream.close().then(
      () => done(),
      (cause: unknown) => done(broken(cause)),
    );
  }

  override _destroy(error: Error | null, done: Done): void {
    this.stream.abort(error ?? new DhtError('cancelled', 'the stream was closed'));
    done(error);
  }

  private async send(bytes: Buffer): Promise<void> {
    for (let at = 0; at < bytes.length; at += FRAME_BYTES) {
      this.stream.send(bytes.subarray(at, at + FRAME_BYTES));
      // A drain may also mean that the socket has room, while the peer's window is still full.
      while (this.stream.writableNeedsDrain) await this.stream.onDrain();
    }
  }
}

function broken(cause?: unknown): DhtError {
  return new DhtError('unreachable', 'the stream to a peer has broken', { cause });
}
