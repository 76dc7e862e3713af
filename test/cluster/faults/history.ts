/** Ref names and their commit ids. */
export type Refs = Record<string, string>;

export interface Update {
  ref: string;
  from: string;
  /** No other update has this value. */
  to: string;
}

/** Times are from one monotonic clock. */
export interface Operation {
  /** A `list` asks for the refs, and a `fetch` or a `clone` for objects too. A push of several refs is atomic. */
  kind: 'push' | 'list' | 'fetch' | 'clone';
  client: 'websocket' | 'http' | 'git';
  node: number;
  start: number;
  end: number;
  /** A read that failed is `unknown`. */
  outcome: 'ok' | 'refused' | 'unknown';
  updates?: Update[];
  /** The commit that a fetch of one commit asked for. */
  want?: string;
  /** All refs for a read. For a refused push, those that the refusal gave a value. */
  saw?: Refs;
  /** The refs that a refusal said had moved on, without saying where. */
  moved?: string[];
  error?: string;
}

export interface History {
  initial: Refs;
  operations: Operation[];
  /** Read after every operation had ended. */
  final: Refs;
}
