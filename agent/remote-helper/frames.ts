// What passes between git-remote-dht and the agent. Git's input goes to the agent as it is. The answer
// comes in frames: a kind in one byte, a length in four, and the payload.

/** The greeting's mode. Frames that an older executable would not understand need a new one. */
export const MODE = 'remote-helper';

/** The greeting's other fields. */
export interface Invocation {
  /** The one object that this is to push, if `git dht push` knows that. */
  soleSource?: string;
  /** Absolute. There is none outside a repository. */
  gitDir?: string;
  remote: string;
  url: string;
}

export const OUTPUT = 1;
export const MESSAGE = 2;
/** Git is about to close its end of the input, and yet will read on. Until then that means it is gone. */
export const LAST_ANSWER = 3;
/** The payload is the exit status, in one byte. */
export const EXIT = 4;
/** The payload is a Handover, in JSON. */
export const HAND_OVER = 5;

export const HEADER_BYTES = 5;

/** What Git's HTTP helper needs to take the conversation over. Both are byte strings. */
export interface Handover {
  /** The `option` commands so far. Git has had their answers. */
  options: string[];
  /** The command that git is waiting on, with its newlines. */
  pending: string;
}

export function frameHeader(kind: number, length: number): Buffer {
  const header = Buffer.alloc(HEADER_BYTES, kind);
  header.writeUInt32BE(length, 1);
  return header;
}
