import { once } from 'node:events';
import type { Socket } from 'node:net';
import { ByteReader, fromByteString, printable, toByteString, type ByteString } from '../../shared/bytes.ts';
import { DhtError } from '../../shared/errors.ts';
import { encodePackets, type Packet } from '../../shared/protocol/pkt-line.ts';
import { EXIT, EXPECT_EOF, FALL_BACK, frameHeader, STDERR, STDOUT, type Outcome } from './frames.ts';

const MAX_LINE_BYTES = 1024 * 1024;

/** The standard input, output and error of one git-remote-dht, as the agent sees them. It is used until `end`. */
export class Channel {
  readonly input: ByteReader;

  constructor(
    private readonly socket: Socket,
    readonly signal: AbortSignal,
  ) {
    this.input = new ByteReader(socket);
  }

  /** Reads a line without its newline. At EOF it returns an empty line, which also ends a session. */
  async readLine(): Promise<ByteString> {
    const { input } = this;
    for (;;) {
      const end = input.buffered.indexOf('\n');
      if (end >= 0) return toByteString(input.take(end + 1)).slice(0, -1);
      if (input.buffered.length > MAX_LINE_BYTES)
        throw new DhtError('too-large', 'a command from git is too long', { limit: MAX_LINE_BYTES });
      if (!(await input.fill(input.buffered.length + 1))) return '';
    }
  }

  /** Resolves when git has room for more. */
  async write(parts: readonly Buffer[]): Promise<void> {
    const { socket, signal } = this;
    signal.throwIfAborted();
    this.send(STDOUT, parts);
    if (socket.writableNeedDrain) await once(socket, 'drain', { signal });
  }

  /** Writes only if no earlier output is still waiting to be sent. */
  writeIfIdle(parts: readonly Buffer[]): void {
    if (this.socket.writableLength === 0) this.send(STDOUT, parts);
  }

  writeLines(lines: readonly ByteString[]): Promise<void> {
    return this.write([fromByteString(`${lines.join('\n')}\n`)]);
  }

  writePackets(packets: readonly Packet[]): Promise<void> {
    return this.write([encodePackets(packets)]);
  }

  /** Of the control characters, only line ends are let through. */
  writeStderr(text: string): void {
    this.send(STDERR, [Buffer.from(text.replace(/[^\r\n]+/g, printable))]);
  }

  expectEof(): void {
    this.send(EXPECT_EOF, []);
  }

  /** Makes the helper exit with a status, or fall back to Git's HTTP helper. */
  end(outcome: Outcome): void {
    if (typeof outcome === 'number') this.send(EXIT, [Buffer.of(outcome)]);
    else this.send(FALL_BACK, [Buffer.from(JSON.stringify(outcome))]);
    this.socket.destroySoon();
  }

  private send(kind: number, parts: readonly Buffer[]): void {
    const { socket } = this;
    if (!socket.writable) return;
    const length = parts.reduce((sum, part) => sum + part.length, 0);
    socket.cork();
    socket.write(frameHeader(kind, length));
    for (const part of parts) socket.write(part);
    socket.uncork();
  }
}
