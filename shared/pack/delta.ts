import { PIECE_BYTES, type ByteSource } from '../bytes.ts';
import { DhtError } from '../errors.ts';

/** Git refuses a shorter delta, even one that is well formed. */
export const MIN_DELTA_BYTES = 4;
export const MAX_DELTA_HEADER_BYTES = 16;
const MAX_INSTRUCTION_BYTES = 128;

interface DeltaHeader {
  baseSize: number;
  resultSize: number;
  length: number;
}

function damaged(reason: string): DhtError {
  return new DhtError('damaged-pack', `a delta is damaged: ${reason}`);
}

export function decodeDeltaHeader(delta: Uint8Array): DeltaHeader {
  let length = 0;
  const size = (): number => {
    for (let value = 0, scale = 1; length < delta.length && scale < 2 ** 50; scale *= 128) {
      const byte = delta[length++];
      value += (byte & 0x7f) * scale;
      if (byte < 0x80) return value;
    }
    throw damaged('its header is malformed');
  };
  return { baseSize: size(), resultSize: size(), length };
}

/** `maxSize` bounds the result, since a delta of a few bytes can describe gigabytes. */
export function applyDelta(
  base: Buffer,
  delta: Buffer,
  maxSize: number,
  allocate = (size: number): Buffer => Buffer.allocUnsafe(size),
): Buffer {
  const step = new Instruction(base.length, delta);
  if (step.resultSize > maxSize) {
    throw new DhtError(
      'too-large',
      `a delta makes an object of ${step.resultSize} bytes, and the limit is ${maxSize}`,
    );
  }
  const result = allocate(step.resultSize);
  for (let written = 0; step.end < delta.length; written += step.count) {
    step.read(delta, step.end);
    const { from, count } = step;
    const source = step.copies ? base : delta;
    if (count > 48) result.set(new Uint8Array(source.buffer, source.byteOffset + from, count), written);
    else for (let i = 0; i < count; i++) result[written + i] = source[from + i];
  }
  step.finish();
  return result;
}

/** Applies a delta of any size in constant memory. Each piece of the result is overwritten by the next. */
export function* applyDeltaInPieces(base: ByteSource, delta: ByteSource): Generator<Buffer> {
  const windowAt = (at: number): Buffer => delta.subarray(at, Math.min(delta.length, at + PIECE_BYTES));
  let start = 0;
  let window = windowAt(start);
  const step = new Instruction(base.length, window);
  const piece = Buffer.allocUnsafe(Math.min(PIECE_BYTES, step.resultSize));
  let filled = 0;
  while (start + step.end < delta.length) {
    let at = step.end;
    if (at > PIECE_BYTES - MAX_INSTRUCTION_BYTES) {
      window = windowAt((start += at));
      at = 0;
      // A window of instructions may produce little output, so this yields to let the caller end its time slice.
      yield piece.subarray(0, filled);
      filled = 0;
    }
    step.read(window, at);
    const source = step.copies ? base : window;
    for (let { from } = step, end = from + step.count; from < end;) {
      const count = source.subarray(from, Math.min(end, from + piece.length - filled)).copy(piece, filled);
      from += count;
      filled += count;
      if (filled < piece.length) continue;
      yield piece;
      filled = 0;
    }
  }
  step.finish();
  yield piece.subarray(0, filled);
}

/** The instruction of a delta that was read last. It is known to be within bounds. */
class Instruction {
  readonly resultSize: number;
  /** Whether `from` is in the base. If not, it is in the delta. */
  copies = false;
  from = 0;
  count = 0;
  /** Where the next one starts. */
  end: number;
  private made = 0;

  constructor(
    private readonly baseLength: number,
    delta: Buffer,
  ) {
    const { baseSize, resultSize, length } = decodeDeltaHeader(delta);
    if (delta.length < MIN_DELTA_BYTES) throw damaged('it has no instructions');
    if (baseSize !== baseLength) throw damaged(`it is for a base of ${baseSize} bytes, not ${baseLength}`);
    this.resultSize = resultSize;
    this.end = length;
  }

  read(delta: Buffer, start: number): void {
    let at = start;
    const opcode = delta[at++];
    let from = at;
    let count = opcode;
    this.copies = opcode >= 0x80;
    if (this.copies) {
      from = count = 0;
      if (opcode & 0x01) from = delta[at++];
      if (opcode & 0x02) from += delta[at++] << 8;
      if (opcode & 0x04) from += delta[at++] << 16;
      if (opcode & 0x08) from += delta[at++] * 0x1000000;
      if (opcode & 0x10) count = delta[at++];
      if (opcode & 0x20) count += delta[at++] << 8;
      if (opcode & 0x40) count += delta[at++] << 16;
      count ||= 0x10000;
    } else {
      if (opcode === 0) throw damaged('it uses the reserved opcode 0');
      at += count;
    }
    this.made += count;
    if (at > delta.length || (this.copies && from + count > this.baseLength) || this.made > this.resultSize)
      throw damaged('an instruction is out of bounds');
    this.from = from;
    this.count = count;
    this.end = at;
  }

  finish(): void {
    if (this.made !== this.resultSize) throw damaged(`it makes ${this.made} bytes, not ${this.resultSize}`);
  }
}
