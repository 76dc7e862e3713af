export interface Replication {
  /** How many copies of the data are in service, or 0 if the engine does not say. */
  copies: number;
  /** Describes what is wrong, if anything. Reads may still work. */
  problem?: string;
  members?: Member[];
  disks?: { up: number; total: number; degradedObjects: number };
}

/** One member of a consensus group, such as an etcd cluster. */
export interface Member {
  name: string;
  /** An `unknown` member answers, but does not tell its state. */
  role: 'leader' | 'follower' | 'leaderless' | 'down' | 'unknown';
  /** How many log entries it is behind. */
  lag: number;
}

/** The system that implements a store, as health reports see it. */
export interface Engine {
  readonly name: string;
  inspect(): Promise<Replication>;
}

/** An engine whose number of copies never changes. */
export function fixedEngine(name: string, copies: number): Engine {
  return { name, inspect: () => Promise.resolve({ copies }) };
}
