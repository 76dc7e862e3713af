import { randomUUID } from 'node:crypto';
import type { HashAlgorithm } from '../../shared/git/object-id.ts';
import { decodeRecord, FORMAT, stored } from '../backend/records.ts';
import type { PackRef } from '../odb/stored-pack.ts';

/** The whole state of a repository at one moment. stored.proto explains the fields. */
export interface Manifest {
  readonly name: string;
  readonly epoch: string;
  readonly objectFormat: string;
  readonly version: number;
  readonly packs: readonly PackRef[];
  readonly tables: readonly string[];
  readonly retired: readonly PackRef[];
  readonly swaps: readonly number[];
  readonly protectedRefs: readonly string[];
  readonly sweepEpoch: number;
  readonly fencedEpoch: number;
  readonly gcEpoch: number;
  readonly oldestCursor: number;
  readonly upstream: string;
}

/** Key prefix of the ids of deleted repositories, whose stored files are yet to be deleted. */
export const DELETED = 'deleted/';

export function manifestKey(id: string): string {
  return `manifests/${id}`;
}

export function emptyManifest(name: string, hash: HashAlgorithm): Manifest {
  return {
    name,
    epoch: randomUUID(),
    objectFormat: hash.name,
    version: 0,
    packs: [],
    tables: [],
    retired: [],
    swaps: [],
    protectedRefs: [],
    sweepEpoch: 0,
    fencedEpoch: 0,
    gcEpoch: 0,
    oldestCursor: 0,
    upstream: '',
  };
}

export function encodeManifest(manifest: Manifest): Uint8Array {
  const { sweepEpoch: sweep, fencedEpoch: swept, gcEpoch: collections, oldestCursor: horizon } = manifest;
  const record: object = { format: FORMAT, ...manifest, sweep, swept, collections, horizon };
  return stored.Manifest.encode(record).finish();
}

export function decodeManifest(bytes: Uint8Array, repository: string): Manifest {
  const record = decodeRecord(stored.Manifest, bytes, `the manifest of ${repository}`);
  const { name, epoch, objectFormat, version, tables, swaps, protectedRefs } = record;
  const {
    sweep: sweepEpoch,
    swept: fencedEpoch,
    collections: gcEpoch,
    horizon: oldestCursor,
    upstream,
  } = record;
  return {
    name,
    epoch,
    objectFormat,
    version,
    tables,
    swaps,
    protectedRefs,
    sweepEpoch,
    fencedEpoch,
    gcEpoch,
    oldestCursor,
    upstream,
    packs: record.packs.map(plain),
    retired: record.retired.map(plain),
  };
}

/** A decoded message keeps its defaults on its prototype, where copying would lose them. */
function plain({ index, bitmaps, version, objects, bytes, created }: stored.PackRef): PackRef {
  return { index, bitmaps, version, objects, bytes, created };
}
