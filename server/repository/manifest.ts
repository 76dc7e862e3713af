import { randomUUID } from 'node:crypto';
import type { HashAlgorithm } from '../../shared/git/object-id.ts';
import { decodeRecord, FORMAT, stored } from '../backend/records.ts';
import type { PackRef } from '../odb/stored-pack.ts';

/** The fields are explained in stored.proto. */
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
  readonly sweep: number;
  readonly swept: number;
  readonly collections: number;
  readonly horizon: number;
  readonly upstream: string;
}

/** A key that starts with this names an id whose blobs are to be deleted. */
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
    ...{ sweep: 0, swept: 0, collections: 0, horizon: 0, upstream: '' },
  };
}

export function encodeManifest(manifest: Manifest): Uint8Array {
  return stored.Manifest.encode({ format: FORMAT, ...manifest } as stored.Manifest.$Properties).finish();
}

export function decodeManifest(bytes: Uint8Array, repository: string): Manifest {
  const record = decodeRecord(stored.Manifest, bytes, `the manifest of ${repository}`);
  const { name, epoch, objectFormat, version, tables, swaps, protectedRefs } = record;
  const { sweep, swept, collections, horizon, upstream } = record;
  return {
    name,
    epoch,
    objectFormat,
    version,
    tables,
    swaps,
    protectedRefs,
    ...{ sweep, swept, collections, horizon, upstream },
    packs: record.packs.map(plain),
    retired: record.retired.map(plain),
  };
}

/** A decoded message keeps its defaults on its prototype, where copying would lose them. */
function plain({ index, bitmaps, version, objects, bytes, created }: stored.PackRef): PackRef {
  return { index, bitmaps, version, objects, bytes, created };
}
