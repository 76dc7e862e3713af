export interface Replication {
  /** How many copies of the data are in service, or 0 if the engine does not say. */
  copies: number;
  /** In plain words, if something is amiss although reads may work. */
  problem?: string;
  members?: Member[];
  disks?: { up: number; total: number; degradedObjects: number };
}

/** One voter of a consensus group. */
export interface Member {
  name: string;
  role: 'leader' | 'follower' | 'leaderless' | 'down';
  /** How many log entries it is behind. */
  lag: number;
}

/** What stands behind a store, for health reports. */
export interface Engine {
  readonly name: string;
  inspect(): Promise<Replication>;
}

/** An engine whose number of copies never changes. */
export function fixedEngine(name: string, copies: number): Engine {
  return { name, inspect: () => Promise.resolve({ copies }) };
}
