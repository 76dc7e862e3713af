import type { MetadataStore } from '../backend/metadata-store.ts';
import { MIB } from '../limits.ts';
import type { Workers } from '../worker/workers.ts';

/** When a node maintains its repositories, and what it keeps. All nodes of a cluster should have the same policy. */
export interface Policy {
  /** The ref history keeps each value that a ref had within this time. */
  historyMs: number;
  /** The ref history also keeps this many values of each ref that exists, however old. */
  historyValues: number;
  /** How long a repository must be without a push before it is repacked and swept. */
  quietMs: number;
  /** Each repository is scrubbed, garbage-collected and swept once in this time. */
  roundMs: number;
  /** A replaced cached pack is kept this long, so that its downloads can finish. */
  retiredMs: number;
  /** An LFS object that no push has pointed to is kept this long after it was last offered. */
  lfsGraceMs: number;
  /** A cached pack with more objects is large, and is rebuilt as rarely as possible. */
  largeObjects: number;
  /** A node's disk cache keeps a deleted file for at most this long. */
  pruneMs: number;
  /** How long a sweep waits for the nodes to report their pins. */
  graceMs: number;
}

/** What the jobs of this folder work with. */
export interface MaintenanceContext {
  meta: MetadataStore;
  workers: Workers;
  policy: Policy;
}

export const DAY_MS = 24 * 3_600_000;

export const DEFAULT_POLICY: Policy = {
  historyMs: 30 * DAY_MS,
  historyValues: 5,
  quietMs: 30_000,
  roundMs: 7 * DAY_MS,
  retiredMs: 3_600_000,
  lfsGraceMs: 14 * DAY_MS,
  largeObjects: 100_000,
  pruneMs: 3_600_000,
  graceMs: 4000,
};

/** The memory that a job reserves to walk a repository's history. */
export const WALK_JOB_BYTES = 40 * MIB;
/** Fewer objects than this are quick to walk and to send without a cached pack or bitmaps. */
export const MIN_OBJECTS = 1000;
