// The protocol between git-remote-dht and the agent. What git writes goes to the agent unchanged. The answer
// comes in frames: a kind in one byte, a length in four, and the payload.

/** The greeting's mode. Frames that an older executable would not understand need a new one. */
export const MODE = 'remote-helper';

export interface Invocation {
  /** The id of the only object that is being pushed, if `git dht push` knows it. */
  soleSource?: string;
  /** An absolute path. Absent outside a repository. */
  gitDir?: string;
  /** How long the helper has been running, in milliseconds. */
  ageMs?: number;
  remote: string;
  url: string;
}

export const STDOUT = 1;
export const STDERR = 2;
/** Git is about to close the helper's input but will go on reading. Before this frame, EOF means that git is gone. */
export const EXPECT_EOF = 3;
/** The payload is the exit status, in one byte. */
export const EXIT = 4;
/** The payload is an HttpFallback, in JSON. */
export const FALL_BACK = 5;

export const HEADER_BYTES = 5;

/** What Git's HTTP helper needs to take over from the agent. Both fields hold byte strings. */
export interface HttpFallback {
  /** The `option` commands so far, which the agent has already answered. */
  options: string[];
  /** The command that git is waiting on, with its newlines. */
  pending: string;
}

/** A session ends with the helper's exit status, or by falling back to HTTP. */
export type Outcome = number | HttpFallback;

export function frameHeader(kind: number, length: number): Buffer {
  const header = Buffer.alloc(HEADER_BYTES, kind);
  header.writeUInt32BE(length, 1);
  return header;
}
