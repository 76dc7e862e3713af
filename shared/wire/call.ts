import { asBuffer } from '../bytes.ts';
import { DhtError } from '../errors.ts';
import { wire } from './messages.ts';

/** Bytes of reply and data frames that may be sent on a call and not yet consumed. */
export const WINDOW_BYTES = 8 * 1024 * 1024;
const DATA_FRAME_BYTES = 1024 * 1024;

export type Incoming = { reply: wire.Reply; data?: undefined } | { data: Buffer; reply?: undefined };

/** What a call needs from its connection. */
export interface CallPort {
  send(message: Uint8Array): void;
  /** The call is over, and later frames for it can be dropped. */
  release(): void;
}

/**
 * One request and all that follows it, seen from either side. Iterating yields what the peer sends
 * and grants it credit, so a slow consumer slows this call and no other. A client that leaves the
 * loop early must `cancel`.
 */
export class Call implements AsyncIterable<Incoming> {
  /** Bytes of frames, for reports. */
  bytesSent = 0;
  bytesReceived = 0;

  private readonly aborter = new AbortController();
  private readonly queue: { item: Incoming; size: number }[] = [];
  private waiters: (() => void)[] = [];
  private credit = WINDOW_BYTES;
  private peerCredit = WINDOW_BYTES;
  private consumed = 0;
  private peerEnded = false;
  private finished = false;

  constructor(
    private readonly id: number,
    private readonly side: 'client' | 'node',
    private readonly port: CallPort,
  ) {}

  /** Aborted, with a DhtError, when the call fails on either side or the connection closes. */
  get signal(): AbortSignal {
    return this.aborter.signal;
  }

  start(request: wire.Request.$Properties): void {
    this.send({ request });
  }

  reply(reply: wire.Reply.$Properties): Promise<void> {
    return this.sendWithCredit({ reply });
  }

  /** Resolves once the peer has room. Data for a call that the node has already ended is dropped. */
  async write(data: Uint8Array): Promise<void> {
    for (let at = 0; at < data.length; at += DATA_FRAME_BYTES) {
      await this.sendWithCredit({ data: data.subarray(at, at + DATA_FRAME_BYTES) });
    }
  }

  /** This side has no more to send. From the node, it completes the call. */
  end(): void {
    this.send({ end: true });
    if (this.side === 'node') this.finish();
  }

  fail(error: DhtError): void {
    this.send({ failure: { code: error.code, message: error.message } });
    this.abort(error);
  }

  /** Does nothing if the call is over. */
  cancel(): void {
    this.fail(new DhtError('CANCELLED', 'the request was cancelled'));
  }

  async *[Symbol.asyncIterator](): AsyncGenerator<Incoming> {
    for (;;) {
      const next = this.queue.shift();
      if (next) {
        this.grant(next.size);
        yield next.item;
        continue;
      }
      this.signal.throwIfAborted();
      if (this.peerEnded || this.finished) return;
      await this.changed();
    }
  }

  /** Takes a frame of `size` bytes from the connection. */
  receive(frame: wire.Frame, size: number): void {
    this.bytesReceived += size;
    if (frame.failure) {
      this.abort(DhtError.received(frame.failure.code ?? '', frame.failure.message ?? ''));
    } else if (frame.body === 'credit') {
      this.credit += frame.credit ?? 0;
    } else if (frame.body === 'end') {
      this.peerEnded = true;
      if (this.side === 'client') this.finish();
    } else if (frame.reply || frame.body === 'data') {
      if (this.peerCredit <= 0) return this.fail(new DhtError('LIMIT', 'a frame was sent without credit'));
      this.peerCredit -= size;
      const item = frame.reply ? { reply: frame.reply } : { data: asBuffer(frame.data!) };
      this.queue.push({ item, size });
    }
    this.wake();
  }

  /** Ends the call without telling the peer. */
  abort(error: DhtError): void {
    if (this.finished) return;
    this.finish();
    this.aborter.abort(error);
  }

  private finish(): void {
    this.finished = true;
    this.port.release();
    this.wake();
  }

  private grant(size: number): void {
    this.consumed += size;
    if (this.consumed < WINDOW_BYTES / 8) return;
    this.send({ credit: this.consumed });
    this.peerCredit += this.consumed;
    this.consumed = 0;
  }

  private async sendWithCredit(body: wire.Frame.$Properties): Promise<void> {
    while (this.credit <= 0 && !this.finished) await this.changed();
    this.signal.throwIfAborted();
    this.credit -= this.send(body);
  }

  private send(body: wire.Frame.$Properties): number {
    if (this.finished) return 0;
    const message = wire.Frame.encode({ call: this.id, ...body }).finish();
    this.bytesSent += message.length;
    this.port.send(message);
    return message.length;
  }

  private changed(): Promise<void> {
    return new Promise((resolve) => this.waiters.push(resolve));
  }

  private wake(): void {
    const waiters = this.waiters;
    this.waiters = [];
    for (const resolve of waiters) resolve();
  }
}
