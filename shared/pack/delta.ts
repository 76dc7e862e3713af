import { DhtError } from '../errors.ts';

/** Git refuses a shorter delta, even one that is well formed. */
export const MIN_DELTA_BYTES = 4;

export interface DeltaHeader {
  baseSize: number;
  resultSize: number;
  length: number;
}

function damaged(reason: string): DhtError {
  return new DhtError('CORRUPT', `a delta is damaged: ${reason}`);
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
export function applyDelta(base: Buffer, delta: Buffer, maxSize: number): Buffer {
  const { baseSize, resultSize, length } = decodeDeltaHeader(delta);
  if (delta.length < MIN_DELTA_BYTES) throw damaged('it has no instructions');
  if (baseSize !== base.length) throw damaged(`it is for a base of ${baseSize} bytes, not ${base.length}`);
  if (resultSize > maxSize) {
    throw new DhtError(
      'LIMIT',
      `a delta makes an object of ${resultSize} bytes, and the limit is ${maxSize}`,
    );
  }
  const result = Buffer.allocUnsafe(resultSize);
  let written = 0;
  for (let at = length; at < delta.length;) {
    const opcode = delta[at++];
    let source = delta;
    let from = at;
    let count = opcode;
    if (opcode & 0x80) {
      source = base;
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
    if (at > delta.length || from + count > source.length || written + count > resultSize) {
      throw damaged('an instruction is out of bounds');
    }
    if (count > 48) source.copy(result, written, from, from + count);
    else for (let i = 0; i < count; i++) result[written + i] = source[from + i];
    written += count;
  }
  if (written !== resultSize) throw damaged(`it makes ${written} bytes, not ${resultSize}`);
  return result;
}
