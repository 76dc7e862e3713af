import { once } from 'node:events';
import type { Writable } from 'node:stream';
import { ByteReader, fromByteString, type Pieces } from '../../shared/bytes.ts';
import { DhtError } from '../../shared/errors.ts';
import {
  BAND_DATA,
  BAND_ERROR,
  encodeBand,
  encodePackets,
  messageLine,
  type Packet,
} from '../../shared/protocol/pkt-line.ts';
import type { RequestContext } from './request-context.ts';

const KEEPALIVE_MS = 5000;
/** A writer waits for the client once this much is unsent. A shorter answer thus leaves in one system call. */
const MAX_UNSENT_BYTES = 120 * 1024;
const CLIENT_LEFT = new DhtError('client-left', 'the client left');

/**
 * `git-upload-pack` or `git-receive-pack`. A stateless transport calls one method for each of its requests. A stateful
 * one calls `advertise`, and then `serve` on the same stream until that returns false. If a method throws, the
 * transport reports the error in its own way.
 */
export interface GitService {
  /** `preamble` is sent first, unless the advertisement is in protocol version 2 or the request fails. */
  advertise(request: RequestContext, stream: GitStream, preamble?: Packet[]): Promise<void>;
  /** Answers one request, and returns whether the client may send another. */
  serve(request: RequestContext, stream: GitStream): Promise<boolean>;
}

interface Transport {
  input: Pieces;
  output: Writable;
  /** As with Git's `--stateless-rpc`: the input is one whole request, and the client reads nothing before it ends. */
  stateless: boolean;
  /** The client's parameters in the form of GIT_PROTOCOL, such as `version=2`. */
  gitProtocol?: string;
  /** HTTP's User-Agent, or the name and version of an SSH client. */
  userAgent?: string;
  /** Whether the client reads the output yet. Until it does, no keepalives are sent. */
  isReading?: () => boolean;
  /** Tells the client, before any output, that the answer is this old. */
  reportAge?: (seconds: number) => void;
}

/** The bytes to and from one Git client. A front end creates it, and it lasts until the output closes. */
export class GitStream {
  readonly input: ByteReader;
  /** The client has asked for `sideband-all`, so every line goes on a band. */
  isMultiplexed = false;
  hasWritten = false;
  /** Most requests end without anybody asking for the signal, which takes long to make. */
  private aborter: AbortController | undefined;
  private closed = false;
  private corked = false;

  constructor(readonly transport: Transport) {
    this.input = new ByteReader(transport.input);
    transport.output.once('close', () => {
      this.closed = true;
      this.aborter?.abort(CLIENT_LEFT);
    });
  }

  /** Aborted when the client disconnects. */
  get signal(): AbortSignal {
    this.aborter ??= new AbortController();
    if (this.closed) this.aborter.abort(CLIENT_LEFT);
    return this.aborter.signal;
  }

  throwIfAborted(): void {
    if (this.closed) throw CLIENT_LEFT;
  }

  get isVersion2(): boolean {
    return this.transport.gitProtocol?.split(':').includes('version=2') ?? false;
  }

  /** Resolves when the output has room for more. */
  async write(parts: readonly Buffer[]): Promise<void> {
    const { output } = this.transport;
    this.throwIfAborted();
    this.hasWritten = true;
    if (!this.corked) this.corkForThisTurn();
    for (const part of parts) output.write(part);
    if (output.writableLength > MAX_UNSENT_BYTES && output.writableNeedDrain)
      await once(output, 'drain', { signal: this.signal });
  }

  writePackets(packets: readonly Packet[]): Promise<void> {
    const onBand = (packet: Packet): Packet =>
      typeof packet === 'string' ? String.fromCharCode(BAND_DATA) + packet : packet;
    return this.write([encodePackets(this.isMultiplexed ? packets.map(onBand) : packets)]);
  }

  /** Ends the answer to a fetch with an error. Once the pack has begun, that must be on the side band. */
  async writeError(message: string, onSideBand: boolean): Promise<void> {
    await this.discardRequest().catch(() => {});
    const line = messageLine(message);
    if (onSideBand || this.isMultiplexed)
      await this.write(encodeBand(BAND_ERROR, fromByteString(`${line}\n`)));
    else await this.writePackets([`ERR ${line}`]);
  }

  /** Passes on another server's answer as it is, and then closes that. */
  async copyFrom(answer: ByteReader): Promise<void> {
    try {
      for await (const data of answer.rest()) await this.write([data]);
    } finally {
      answer.close();
    }
  }

  /** Reads the rest of a stateless request, so that the client gets to read an error. */
  async discardRequest(): Promise<void> {
    if (this.transport.stateless) await this.input.discardRest();
  }

  /** Sends empty side-band packets while `work` runs, so that no proxy closes the connection as idle. */
  async withKeepalives<T>(work: Promise<T>): Promise<T> {
    const { output, isReading = () => true } = this.transport;
    const timer = setInterval(() => {
      if (isReading() && !output.writableNeedDrain)
        output.write(Buffer.concat(encodeBand(BAND_DATA, Buffer.alloc(0))));
    }, KEEPALIVE_MS);
    return work.finally(() => clearInterval(timer));
  }

  /** Gathers all that is written in this turn of the event loop. Ending the output sends it at once. */
  private corkForThisTurn(): void {
    const { output } = this.transport;
    this.corked = true;
    output.cork();
    setImmediate(() => {
      this.corked = false;
      if (!output.writableEnded) output.uncork();
    });
  }
}
