import { once } from 'node:events';
import type { Socket } from 'node:net';
import { ByteReader } from '../../shared/byte-reader.ts';
import { fromByteString, printable, toByteString, type ByteString } from '../../shared/bytes.ts';
import { DhtError } from '../../shared/errors.ts';
import { encodePackets, type Packet } from '../../shared/protocol/pkt-line.ts';
import { EXIT, frameHeader, HAND_OVER, LAST_ANSWER, MESSAGE, OUTPUT, type Handover } from './frames.ts';

const MAX_LINE_BYTES = 1024 * 1024;

/** The agent's end of a conversation with git, through git-remote-dht. */
export class Channel {
  readonly input: ByteReader;

  constructor(
    private readonly socket: Socket,
    readonly signal: AbortSignal,
  ) {
    this.input = new ByteReader(socket);
  }

  /** A line without its newline. At the end of the input it is empty, which also ends a conversation. */
  async readLine(): Promise<ByteString> {
    const { input } = this;
    for (;;) {
      const end = input.buffered.indexOf('\n');
      if (end >= 0) return toByteString(input.take(end + 1)).slice(0, -1);
      if (input.buffered.length > MAX_LINE_BYTES)
        throw new DhtError('too-large', 'a command from git is too long');
      if (!(await input.fill(input.buffered.length + 1))) return '';
    }
  }

  /** Resolves when git has room for more. */
  async write(parts: readonly Buffer[]): Promise<void> {
    const { socket, signal } = this;
    signal.throwIfAborted();
    this.send(OUTPUT, parts);
    if (socket.writableNeedDrain) await once(socket, 'drain', { signal });
  }

  /** Writes only if nothing else is waiting to be read. */
  nudge(parts: readonly Buffer[]): void {
    if (this.socket.writableLength === 0) this.send(OUTPUT, parts);
  }

  lines(lines: readonly ByteString[]): Promise<void> {
    return this.write([fromByteString(`${lines.join('\n')}\n`)]);
  }

  packets(packets: readonly Packet[]): Promise<void> {
    return this.write([encodePackets(packets)]);
  }

  /** Writes to standard error. Of the control characters, only line ends pass. */
  tell(text: string): void {
    this.send(MESSAGE, [Buffer.from(text.replace(/[^\r\n]+/g, printable))]);
  }

  announceLastAnswer(): void {
    this.send(LAST_ANSWER, []);
  }

  /** Ends the conversation with an exit status, or by handing it over. */
  end(outcome: number | Handover): void {
    if (typeof outcome === 'number') this.send(EXIT, [Buffer.of(outcome)]);
    else this.send(HAND_OVER, [Buffer.from(JSON.stringify(outcome))]);
    this.socket.destroySoon();
  }

  private send(kind: number, parts: readonly Buffer[]): void {
    const { socket } = this;
    if (!socket.writable) return;
    socket.cork();
    socket.write(
      frameHeader(
        kind,
        parts.reduce((sum, part) => sum + part.length, 0),
      ),
    );
    for (const part of parts) socket.write(part);
    socket.uncork();
  }
}
