import protobuf from 'protobufjs/minimal.js';
import { asBuffer } from '../bytes.ts';
import { DhtError } from '../errors.ts';
import { Call, type CallPort } from './call.ts';
import { wire } from './messages.ts';

/** A field of two bytes can decode to an object of a hundred, so a message's size alone does not bound its memory. */
const MAX_FIELDS = 2 ** 21;

/** Runs concurrent calls over one ordered stream of messages. It knows no transport. */
export class Multiplexer {
  private readonly calls = new Map<number, Call>();
  private lastId = 0;
  private closed: DhtError | undefined;

  /** A node passes `accept`, which is given each call that the client opens. */
  constructor(
    private readonly send: (message: Uint8Array) => void,
    private readonly accept?: (call: Call, request: wire.Request) => void,
    private readonly transport: Pick<CallPort, 'sendJoined' | 'isCongested'> = {},
  ) {}

  get openCalls(): number {
    return this.calls.size;
  }

  open(request: wire.Request.$Properties): Call {
    if (this.closed) throw this.closed;
    const call = this.add(this.lastId + 1, 'client');
    call.start(request);
    return call;
  }

  /** Throws if the peer broke the protocol; the caller should then close the connection. */
  receive(message: Uint8Array): void {
    if (this.closed) return;
    const frame = decodeFrame(message);
    if (!frame.request) return this.calls.get(frame.call)?.receive(frame, message.length);
    if (!this.accept) throw new DhtError('malformed-request', 'only a client may open a call');
    if (frame.call <= this.lastId)
      throw new DhtError('malformed-request', `call id ${frame.call} does not increase`);
    const call = this.add(frame.call, 'node');
    call.bytesReceived = message.length;
    this.accept(call, frame.request);
  }

  /** Lets the calls send again. The transport calls this when it is no longer congested. */
  resume(): void {
    for (const [id, call] of [...this.calls]) {
      const before = call.bytesSent;
      call.flush();
      // A call that has sent goes to the end of the order, so that a long transfer cannot starve later calls.
      if (call.bytesSent > before && this.calls.delete(id)) this.calls.set(id, call);
    }
  }

  /** Fails every open call, and each later one, with `error`. */
  close(error: DhtError): void {
    this.closed ??= error;
    for (const call of [...this.calls.values()]) call.abort(error);
  }

  private add(id: number, side: 'client' | 'node'): Call {
    const port = { ...this.transport, send: this.send, release: () => this.calls.delete(id) };
    const call = new Call(id, side, port);
    this.lastId = id;
    this.calls.set(id, call);
    return call;
  }
}

function decodeFrame(message: Uint8Array): wire.Frame {
  try {
    return wire.Frame.decode(new CountingReader(message));
  } catch (cause) {
    if (cause instanceof DhtError) throw cause;
    throw new DhtError('malformed-answer', 'a message is not a protobuf Frame', { cause });
  }
}

/** A reader that gives up on a message with too many fields. */
class CountingReader extends protobuf.BufferReader {
  private fields = 0;

  constructor(message: Uint8Array) {
    super(asBuffer(message));
  }

  override tag(): number {
    this.count(1);
    return super.tag();
  }

  override uint32s(array?: number[]): number[] {
    const start = this.pos;
    this.count(this.uint32());
    this.pos = start;
    return super.uint32s(array);
  }

  private count(fields: number): void {
    if ((this.fields += fields) > MAX_FIELDS)
      throw new DhtError('too-large', `a message has too many fields: more than ${MAX_FIELDS}`);
  }
}
