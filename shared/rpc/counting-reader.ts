import protobuf from 'protobufjs/minimal.js';
import { asBuffer } from '../bytes.ts';
import { DhtError } from '../errors.ts';

/** A field of two bytes can decode to an object of a hundred, so a message's size alone does not bound its memory. */
const MAX_FIELDS = 2 ** 21;

/** A reader that gives up on a message with too many fields. */
export class CountingReader extends protobuf.BufferReader {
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
