import { randomUUID } from 'node:crypto';
import type { HashAlgorithm } from '../../shared/git/object.ts';
import { decodeRecord, encodeRecord, FORMAT, stored } from '../backend/records.ts';
import type { PackRef } from '../odb/stored-pack.ts';

/** The whole state of a repository at one moment. stored.proto explains the fields. */
export type Manifest = Fields<
  Omit<stored.Manifest.$Properties, 'format' | '$unknowns' | PackLists | 'restrictions'>
> &
  Readonly<Record<PackLists, readonly PackRef[]>> & { readonly restrictions: readonly RefRestriction[] };

type PackLists = 'packs' | 'retired';
type Fields<Message> = { readonly [Name in keyof Message]-?: Readonly<NonNullable<Message[Name]>> };

/** Only the holders of `names` may write the refs that match `pattern`. */
export interface RefRestriction {
  pattern: string;
  names: string[];
}

/** The format of a manifest with push rules. A node that does not know them would ignore them, and then drop them. */
const RULES_FORMAT = 2;

/** Key prefix of the ids of deleted repositories, whose stored files are yet to be deleted. */
export const DELETED = 'deleted/';

/** Among the accepted objects, this stands for all. Only a cached copy has it. */
export const ALL_OBJECTS = '*';

export function manifestKey(id: string): string {
  return `manifests/${id}`;
}

export function emptyManifest(name: string, hash: HashAlgorithm): Manifest {
  return toManifest(new stored.Manifest({ name, epoch: randomUUID(), objectFormat: hash.name }));
}

export function hasPushRules({ maxFileBytes, restrictions, pushChecks }: Manifest): boolean {
  return maxFileBytes > 0 || restrictions.length > 0 || pushChecks.length > 0;
}

export function encodeManifest(manifest: Manifest): Uint8Array {
  const format = hasPushRules(manifest) ? RULES_FORMAT : FORMAT;
  return encodeRecord(stored.Manifest, manifest as stored.Manifest.$Properties, format);
}

export function decodeManifest(bytes: Uint8Array, repository: string): Manifest {
  return toManifest(decodeRecord(stored.Manifest, bytes, `the manifest of ${repository}`, RULES_FORMAT));
}

/** A decoded message keeps its defaults on its prototype, where copying would lose them. */
function toManifest(record: stored.Manifest): Manifest {
  return {
    name: record.name,
    epoch: record.epoch,
    objectFormat: record.objectFormat,
    version: record.version,
    tables: record.tables,
    packs: record.packs.map(toPackRef),
    retired: record.retired.map(toPackRef),
    swaps: record.swaps,
    protectedRefs: record.protectedRefs,
    upstream: record.upstream,
    acceptedObjects: record.acceptedObjects,
    maxFileBytes: record.maxFileBytes,
    restrictions: record.restrictions.map(({ pattern, names }) => ({ pattern, names })),
    pushChecks: record.pushChecks,
    sweepEpoch: record.sweepEpoch,
    fencedEpoch: record.fencedEpoch,
    gcEpoch: record.gcEpoch,
    oldestCursor: record.oldestCursor,
  };
}

function toPackRef({
  index,
  indexFormat,
  bitmaps,
  version,
  objects,
  bytes,
  created,
}: stored.PackRef): PackRef {
  return { index, indexFormat, bitmaps, version, objects, bytes, created };
}
