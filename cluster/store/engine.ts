export interface Replication {
  /** How many copies of the data are in service, or 0 if the engine does not say. */
  copies: number;
  /** In plain words, if something is amiss although reads may work. */
  problem?: string;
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
