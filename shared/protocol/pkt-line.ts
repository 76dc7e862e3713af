import { encodeText, fromByteString, printable, shown, type ByteReader, type ByteString } from '../bytes.ts';
import { DhtError } from '../errors.ts';

const MAX_PACKET = 65520;
const MAX_SECTION_BYTES = 256 * 1024 * 1024;

export const FLUSH = 0;
export const DELIMITER = 1;
export const RESPONSE_END = 2;

type Marker = typeof FLUSH | typeof DELIMITER | typeof RESPONSE_END;
/** A line without its newline, or a marker. */
export type Packet = ByteString | Marker;

export const BAND_DATA = 1;
export const BAND_PROGRESS = 2;
export const BAND_ERROR = 3;

function lengthField(length: number): string {
  return length.toString(16).padStart(4, '0');
}

/** Git sends these lines without a newline, and libgit2 refuses the first two with one. */
const UNTERMINATED = /^(?:shallow|unshallow|ERR) /;

export function encodePackets(packets: readonly Packet[], { newlines = true } = {}): Buffer {
  const encoded = packets.map((packet) => {
    if (typeof packet === 'number') return lengthField(packet);
    if (packet.length + 5 > MAX_PACKET) throw new DhtError('too-large', 'a line is too long for a packet');
    const line = newlines && !UNTERMINATED.test(packet) ? `${packet}\n` : packet;
    return lengthField(line.length + 4) + line;
  });
  return fromByteString(encoded.join(''));
}

/** Escapes an error's message, and shortens it to fit in one packet. */
export function messageLine(message: string): ByteString {
  return encodeText(printable(message.slice(0, 2000)));
}

/** Frames `data` for one band of side-band-64k without copying it. Empty data makes a keepalive. */
export function encodeBand(band: number, data: Buffer): Buffer[] {
  const parts: Buffer[] = [];
  let at = 0;
  do {
    const piece = data.subarray(at, at + MAX_PACKET - 5);
    parts.push(fromByteString(lengthField(piece.length + 5) + String.fromCharCode(band)), piece);
    at += piece.length;
  } while (at < data.length);
  return parts;
}

/** The next packet, or undefined if the stream ends before one starts. */
export async function readPacket(input: ByteReader): Promise<Packet | undefined> {
  const payload = await readPayload(input);
  if (!Buffer.isBuffer(payload)) return payload;
  return payload.toString('latin1', 0, payload.length - Number(payload.at(-1) === 0x0a));
}

/** Like `readPacket`, but returns the payload as bytes and keeps its newline. */
export async function readPayload(input: ByteReader): Promise<Buffer | Marker | undefined> {
  if (input.buffered.length < 4) await input.fill(4);
  if (input.buffered.length === 0) return undefined;
  const field = input.take(4).toString('latin1');
  const length = /^[0-9a-f]{4}$/i.test(field) ? Number.parseInt(field, 16) : -1;
  if (length === FLUSH || length === DELIMITER || length === RESPONSE_END) return length;
  if (length < 4 || length > MAX_PACKET)
    throw new DhtError('malformed-request', `"${shown(field)}" is not a pkt-line length`);
  if (input.buffered.length < length - 4 && !(await input.fill(length - 4)))
    throw new DhtError('malformed-request', 'the request ends inside a pkt-line');
  return input.take(length - 4);
}

export interface Section {
  lines: ByteString[];
  /** The marker that closed it, or undefined at the end of the stream. */
  end: Marker | undefined;
}

/** A check is called with the memory that a section's lines take so far, and throws if that is too much. */
export type SizeCheck = (bytes: number) => void;

function checkSize(bytes: number): void {
  if (bytes <= MAX_SECTION_BYTES) return;
  const advice = 'send fewer refs at a time';
  throw new DhtError('too-large', `the request's lines exceed ${MAX_SECTION_BYTES} bytes`, { advice });
}

/** The lines up to the next marker. */
export async function readSection(input: ByteReader, check: SizeCheck = checkSize): Promise<Section> {
  const lines: ByteString[] = [];
  for (let bytes = 0; ; check(bytes)) {
    const packet = await readPacket(input);
    if (typeof packet !== 'string') return { lines, end: packet };
    lines.push(packet);
    bytes += packet.length + 32;
  }
}
