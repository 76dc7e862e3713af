// The part of the API that has a cluster collect garbage and verify its data.
import type { Scope } from './cluster-api.ts';

export interface ScrubReport {
  time: number;
  /** The number of stored files that were read. */
  blobs: number;
  bytes: number;
  problemCount: number;
  /** The first few problems. */
  problems: string[];
}

export interface HousekeepingMethods {
  /**
   * Waits until the space is free, and returns how much was removed. `purge` has branch names or full ref
   * names, in which `*` matches anything; those refs keep only their present value.
   */
  gc(params: Scope & { purge?: string[] }): {
    updates: number;
    objects: number;
    blobs: number;
    bytes: number;
  };
  /** Damage is a result, not an error. */
  scrub(params: Scope): ScrubReport;
}
