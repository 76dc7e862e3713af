import { asBuffer } from '../bytes.ts';
import { DhtError, type Reason } from '../errors.ts';
import { wire } from './messages.ts';

/** Bytes of reply and data frames that may be sent on a call and not yet consumed. */
export const WINDOW_BYTES = 8 * 1024 * 1024;
const DATA_FRAME_BYTES = 1024 * 1024;
const UNCOPIED_BYTES = 64 * 1024;
/** The queue also has a limit on frames, because millions of tiny ones would fit in the window. */
const MAX_WAITING_FRAMES = 2 ** 17;
const MAX_FAILURE_LENGTH = 4000;
/** Field 4 of a Frame, length-delimited. */
const DATA_TAG = (4 << 3) | 2;

export type Incoming = { reply: wire.Reply; data?: undefined } | { data: Buffer; reply?: undefined };

/** What a call needs from its connection. */
export interface CallPort {
  send(message: Uint8Array): void;
  /** Sends one message that is given in two parts, which spares a copy of the second. */
  sendJoined?: (head: Uint8Array, tail: Uint8Array) => void;
  /** Whether the connection's send buffer is full. When it has drained, the connection calls `flush`. */
  isCongested?: () => boolean;
  /** Tells the connection that the call has ended, so that later frames for it can be dropped. */
  release(): void;
}

/**
 * One request and all that follows it, seen from either side. Iterating yields what the peer sends
 * and grants it credit, so a slow consumer slows this call and no other. A client that leaves the
 * loop early must `cancel`.
 */
export class Call implements AsyncIterable<Incoming> {
  /** The total size of the frames so far. */
  bytesSent = 0;
  bytesReceived = 0;

  private readonly aborter = new AbortController();
  private readonly queue: { item: Incoming; size: number }[] = [];
  /** Frames that wait for credit, or for a frame before them. */
  private readonly outbox: { body: wire.Frame.$Properties; settle?: () => void }[] = [];
  private waiters: (() => void)[] = [];
  private readonly awaitingEnd: (() => void)[] = [];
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

  /** Resolves when no more frames can come or go, however the call has ended. */
  get over(): Promise<void> {
    return this.finished ? Promise.resolve() : new Promise((resolve) => this.awaitingEnd.push(resolve));
  }

  /** This signal aborts, with a DhtError, when the call fails on either side or the connection closes. */
  get signal(): AbortSignal {
    return this.aborter.signal;
  }

  /** Whether the call is blocked until the peer sends or reads. */
  get waitsForPeer(): boolean {
    return this.outbox.length > 0 || this.waiters.length > 0;
  }

  start(request: wire.Request.$Properties): void {
    this.send({ request });
    this.signal.throwIfAborted();
  }

  reply(reply: wire.Reply.$Properties): Promise<void> {
    return this.enqueue([{ reply }]);
  }

  /** Resolves once the peer has room. Data for a call that the node has already ended is dropped. */
  write(data: Uint8Array): Promise<void> {
    const bodies = [];
    for (let at = 0; at < data.length; at += DATA_FRAME_BYTES) {
      bodies.push({ data: data.subarray(at, at + DATA_FRAME_BYTES) });
    }
    return this.enqueue(bodies);
  }

  /** Tells the peer that this side has no more to send. On the node's side, that completes the call. */
  end(): void {
    this.outbox.push({ body: { end: true } });
    this.flush();
  }

  /** Fails the call on both sides. What this side has not yet read or sent is dropped. */
  fail(error: DhtError): void {
    if (this.finished) return;
    this.queue.length = 0;
    const { code, message, reason, data } = error;
    this.send({ failure: { code, message, reason, data: data && JSON.stringify(data) } });
    this.abort(error);
  }

  /** Does nothing if the call is over. */
  cancel(): void {
    this.fail(new DhtError('cancelled', 'the request was cancelled'));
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
      this.abort(decodeFailure(frame.failure));
    } else if (frame.body === 'credit') {
      this.credit += frame.credit ?? 0;
      if (this.credit > WINDOW_BYTES) return this.refuse('credit was granted for bytes that were never sent');
      this.flush();
    } else if (frame.body === 'end') {
      this.peerEnded = true;
      if (this.side === 'client') this.finish();
    } else if (frame.reply || frame.body === 'data') {
      if (frame.reply && this.side === 'node') return this.refuse('only a node may send a reply');
      if (this.peerEnded) return this.refuse('data was sent after its end');
      if (this.peerCredit <= 0) return this.refuse('a frame was sent without credit', 'flow-control');
      if (this.queue.length === MAX_WAITING_FRAMES)
        return this.refuse(`more than ${MAX_WAITING_FRAMES} frames wait to be read`, 'flow-control');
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

  private refuse(message: string, reason: Reason = 'malformed-request'): void {
    this.fail(new DhtError(reason, message));
  }

  private finish(): void {
    this.finished = true;
    this.port.release();
    for (const resolve of this.awaitingEnd) resolve();
    this.flush();
    this.wake();
  }

  private grant(size: number): void {
    this.consumed += size;
    if (this.consumed < WINDOW_BYTES / 8) return;
    const credit = this.consumed;
    this.peerCredit += credit;
    this.consumed = 0;
    this.send({ credit });
  }

  private async enqueue(bodies: wire.Frame.$Properties[]): Promise<void> {
    const sent = bodies.map((body) => new Promise<void>((settle) => this.outbox.push({ body, settle })));
    this.flush();
    await sent.at(-1);
    this.signal.throwIfAborted();
  }

  /** Sends what the credit allows. Once the call is over it empties the outbox. */
  flush(): void {
    while (
      this.outbox.length > 0 &&
      (this.finished || this.outbox[0].body.end || (this.credit > 0 && !this.port.isCongested?.()))
    ) {
      const { body, settle } = this.outbox.shift()!;
      this.send(body);
      settle?.();
      if (body.end && this.side === 'node' && !this.finished) this.finish();
    }
  }

  private send(body: wire.Frame.$Properties): void {
    if (this.finished) return;
    const { sendJoined } = this.port;
    const tail = sendJoined && body.data && body.data.length >= UNCOPIED_BYTES ? body.data : undefined;
    const writer = tail
      ? wire.Frame.encode({ call: this.id }).uint32(DATA_TAG).uint32(tail.length)
      : wire.Frame.encode({ call: this.id, ...body });
    const message = writer.finish();
    const size = message.length + (tail?.length ?? 0);
    this.bytesSent += size;
    if (body.reply || body.data) this.credit -= size;
    try {
      if (tail) sendJoined?.(message, tail);
      else this.port.send(message);
    } catch (error) {
      this.abort(DhtError.from(error));
    }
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

/** Bounds what a peer's failure may hold. Data that is too long or is not JSON is left out. */
function decodeFailure({ code, message, reason, data }: wire.Failure.$Properties): DhtError {
  const failure = { code, reason, message: message?.slice(0, MAX_FAILURE_LENGTH) };
  try {
    return DhtError.received({ ...failure, data: JSON.parse(data?.slice(0, MAX_FAILURE_LENGTH) || 'null') });
  } catch {
    return DhtError.received(failure);
  }
}
