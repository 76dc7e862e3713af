import { randomUUID } from 'node:crypto';
import { DhtError } from '../../shared/errors.ts';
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
/** The format of a manifest in a federation. A node that does not know it would take a replica for a home. */
const REGIONS_FORMAT = 3;

/** The fields of a manifest that has never been in a federation. */
export const UNPLACED = {
  home: '',
  term: 0,
  pinned: [],
  movingTo: '',
  movingTerm: 0,
  homeRevision: 0,
  homeSweepEpoch: 0,
  needsSweep: false,
} as const;

/** Key prefix of the ids of deleted repositories, whose stored files are yet to be deleted. */
export const DELETED = 'deleted/';

/** Among the accepted objects, this stands for all. Only a cached copy has it. */
export const ALL_OBJECTS = '*';

export function manifestKey(id: string): string {
  return `manifests/${id}`;
}

export function emptyManifest(name: string, hash: HashAlgorithm, term = 0): Manifest {
  return toManifest(new stored.Manifest({ name, epoch: randomUUID(), objectFormat: hash.name, term }));
}

export function hasPushRules({ maxFileBytes, restrictions, pushChecks }: Manifest): boolean {
  return maxFileBytes > 0 || restrictions.length > 0 || pushChecks.length > 0;
}

export function encodeManifest(manifest: Manifest): Uint8Array {
  const isPlaced = manifest.term > 0 || manifest.home !== '';
  const format = isPlaced ? REGIONS_FORMAT : hasPushRules(manifest) ? RULES_FORMAT : FORMAT;
  return encodeRecord(stored.Manifest, manifest as stored.Manifest.$Properties, format);
}

export function decodeManifest(bytes: Uint8Array, repository: string): Manifest {
  return toManifest(decodeRecord(stored.Manifest, bytes, `the manifest of ${repository}`, REGIONS_FORMAT));
}

/** Throws unless this region may change the repository: it is the home, and no move has frozen it. */
export function requireHome({ name, home, movingTo }: Pick<Manifest, 'name' | 'home' | 'movingTo'>): void {
  const region = home || movingTo;
  if (!region) return;
  const message = `the home of ${name} ${home ? 'has moved' : 'is moving'} to the region ${region}`;
  throw new DhtError('home-moved', message, {
    repository: name,
    region,
    advice: 'nothing was changed, try again',
  });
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
    home: record.home,
    term: record.term,
    pinned: record.pinned,
    movingTo: record.movingTo,
    movingTerm: record.movingTerm,
    homeRevision: record.homeRevision,
    homeSweepEpoch: record.homeSweepEpoch,
    needsSweep: record.needsSweep,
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
