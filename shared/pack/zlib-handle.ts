// Inflates many short streams with one native zlib stream. `inflateSync` sets up and collects a new one for each, which
// for a typical object takes three times as long as the inflating. Node has no public way to reuse one synchronously.
import { constants, createInflate } from 'node:zlib';

/** The newest version of Node with which this was tested. A later one could have changed the handle. */
const NEWEST_NODE = 26;

interface Handle {
  onerror: (message: string, errno: number, code: string) => void;
  reset(): void;
  writeSync(
    flush: number,
    input: Uint8Array,
    start: number,
    length: number,
    output: Uint8Array,
    at: number,
    room: number,
  ): void;
}

/** Inflates the stream at the start of `input` into `output`, until either ends. It throws zlib's errors. */
export type InflateInto = (input: Uint8Array, output: Buffer) => { produced: number; consumed: number };

/** Returns undefined if this version of Node is not known to allow it. */
export function reusedInflater(): InflateInto | undefined {
  if (Number.parseInt(process.versions.node, 10) > NEWEST_NODE) return undefined;
  const { _handle: handle, _writeState: left } = createInflate() as {
    _handle?: Handle;
    _writeState?: Uint32Array;
  };
  if (!handle?.writeSync || !left) return undefined;
  const outcome: { error?: Error } = {};
  handle.onerror = (message, _, code) => (outcome.error = Object.assign(new Error(message), { code }));
  return (input, output) => {
    handle.reset();
    handle.writeSync(constants.Z_FINISH, input, 0, input.length, output, 0, output.length);
    const { error } = outcome;
    outcome.error = undefined;
    if (error) throw error;
    return { produced: output.length - left[0], consumed: input.length - left[1] };
  };
}
