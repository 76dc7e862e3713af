// The calls of peer.proto, on a stream to another node. They use the framing and flow control of the wire protocol.
import type { Duplex } from 'node:stream';
import '../../shared/protobuf-runtime.ts';
import { ByteReader } from '../../shared/bytes.ts';
import { DhtError } from '../../shared/errors.ts';
import * as peer from '../../shared/generated/peer.js';
import type { Call } from '../../shared/rpc/call.ts';
import { MAX_MESSAGE_BYTES, type wire } from '../../shared/rpc/messages.ts';
import { Multiplexer } from '../../shared/rpc/multiplexer.ts';

export { peer };

/** With this much unsent, a connection's calls wait. */
const CONGESTED_BYTES = 256 * 1024;
const ITEMS_PER_PAGE = 1000;

export type PeerRequest = peer.PeerRequest.$Properties;
/** A client's request of the wire protocol, which a forwarded call carries. */
export type ClientRequest = wire.Request.$Properties;

/** One call to or from another region. */
export class PeerCall {
  constructor(
    /** A front end that forwards a client's call uses this directly. */
    readonly frames: Call,
    /** The region at the other end. */
    readonly region: string,
  ) {}

  get signal(): AbortSignal {
    return this.frames.signal;
  }

  reply(reply: peer.PeerReply.$Properties): Promise<void> {
    return this.frames.reply({ peer: peer.PeerReply.encode(reply).finish() });
  }

  async replyInPages<T>(
    items: Iterable<T> | AsyncIterable<T>,
    toReply: (page: T[]) => peer.PeerReply.$Properties,
  ): Promise<void> {
    const page: T[] = [];
    for await (const item of items)
      if (page.push(item) === ITEMS_PER_PAGE) await this.reply(toReply(page.splice(0)));
    await this.reply(toReply(page));
  }

  /** Leaving the loop early does not end the call. */
  async *replies(): AsyncGenerator<peer.PeerReply> {
    for await (const { reply } of this.frames) if (reply) yield peer.PeerReply.decode(reply.peer);
  }

  async *data(): AsyncGenerator<Buffer> {
    for await (const { data } of this.frames) if (data) yield data;
  }
}

/** The request of the wire protocol in which a call has come. */
export type Carrier = wire.Request;
export type CallHandler = (request: peer.PeerRequest, call: PeerCall, carrier: Carrier) => Promise<void>;

interface ConnectionEvents {
  /** Answers the calls that the other node opens. Only the node that has accepted the stream has this. */
  answer?: CallHandler;
  onBytes?(direction: 'sent' | 'received', bytes: number): void;
  /** The error of the calls that are open when the stream closes. */
  closedError(): DhtError;
}

/** Runs calls over one stream until that closes. Each message is preceded by its length, in 32 bits, big-endian. */
export class PeerConnection {
  readonly closed: Promise<void>;
  private readonly calls: Multiplexer;

  constructor(
    private readonly stream: Duplex,
    private readonly region: string,
    private readonly events: ConnectionEvents,
  ) {
    const { answer } = events;
    const accept = (frames: Call, carrier: wire.Request): void => {
      const run = async (): Promise<void> =>
        answer?.(peer.PeerRequest.decode(carrier.peer), new PeerCall(frames, region), carrier);
      run().then(
        () => frames.end(),
        (error: unknown) => frames.fail(DhtError.from(error)),
      );
    };
    this.calls = new Multiplexer((message) => this.send(message), answer && accept, {
      sendJoined: (head, tail) => this.send(head, tail),
      isCongested: () => stream.writableNeedDrain && stream.writableLength > CONGESTED_BYTES,
    });
    stream.on('drain', () => this.calls.resume());
    // An error ends the reading below.
    stream.on('error', () => {});
    this.closed = this.read()
      .catch(() => {})
      .then(() => this.close());
  }

  get openCalls(): number {
    return this.calls.openCalls;
  }

  /** The call is cancelled when `signal` aborts. */
  open(request: PeerRequest, signal?: AbortSignal, client?: ClientRequest): PeerCall {
    signal?.throwIfAborted();
    const frames = this.calls.open({ ...client, peer: peer.PeerRequest.encode(request).finish() });
    const cancel = (): void => frames.cancel();
    signal?.addEventListener('abort', cancel);
    void frames.over.then(() => signal?.removeEventListener('abort', cancel));
    return new PeerCall(frames, this.region);
  }

  close(error = this.events.closedError()): void {
    this.calls.close(error);
    this.stream.destroy();
  }

  private send(...parts: Uint8Array[]): void {
    const bytes = parts.reduce((sum, part) => sum + part.length, 0);
    const length = Buffer.allocUnsafe(4);
    length.writeUInt32BE(bytes);
    this.stream.write(Buffer.concat([length, ...parts]));
    this.events.onBytes?.('sent', 4 + bytes);
  }

  private async read(): Promise<void> {
    const input = new ByteReader(this.counted());
    while (await input.fill(4)) {
      const length = input.take(4).readUInt32BE();
      if (length > MAX_MESSAGE_BYTES || !(await input.fill(length))) return;
      this.calls.receive(input.take(length));
    }
  }

  private async *counted(): AsyncGenerator<Buffer> {
    for await (const data of this.stream as AsyncIterable<Buffer>) {
      this.events.onBytes?.('received', data.length);
      yield data;
    }
  }
}
