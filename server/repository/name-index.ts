import pLimit, { type LimitFunction } from 'p-limit';
import { asBuffer, printable } from '../../shared/bytes.ts';
import { DhtError } from '../../shared/errors.ts';
import type { Entry, MetadataStore } from '../backend/metadata-store.ts';
import { decodeEntry, encodeRecord, stored } from '../backend/records.ts';
import { decodeManifest, manifestKey } from './manifest.ts';
import { Retries } from './retries.ts';

/** Key prefix of the ids that are reserved for a name and have no manifest yet. */
export const RESERVED = 'unborn/';
const LAST_ID_KEY = 'last-repository';
export const MAX_NAME_LENGTH = 255;
const NAME_PART = /^\w[\w.-]*$/;

/** The name in a URL path such as `/team/project.git`, whose suffix is optional. */
export function repositoryName(path: string): string {
  const name = path.replace(/^\//, '').replace(/(\.git)?\/?$/, '');
  if (name.length <= MAX_NAME_LENGTH && name.split('/').every((part) => NAME_PART.test(part))) return name;
  const rule = 'use /TEAM/NAME.git, made of letters, digits, "_", "-" and "."';
  const data = { path: printable(path.slice(0, 300)) };
  throw new DhtError('invalid-repository-name', `"${data.path}" is not a repository path; ${rule}`, data);
}

/** The read-through cache keeps its copy of a URL under this and the URL, which is a name that no request can give. */
export const CACHED_NAMES = '@';

export function isCachedName(name: string): boolean {
  return name.startsWith(CACHED_NAMES);
}

export interface NameEntry extends Entry {
  name: string;
  id: string;
}

export function nameKey(name: string): string {
  return `names/${name}`;
}

/** The key that leads from a name to the repository which had it before it was renamed. */
export function movedKey(oldName: string): string {
  return `moved/${oldName}`;
}

/** The present name of the repository that was renamed from `oldName`, unless it has been deleted. */
export async function findNewName(meta: MetadataStore, oldName: string): Promise<string | undefined> {
  const moved = await meta.get(movedKey(oldName));
  const entry = moved && (await meta.get(manifestKey(idOf(sequenceIn(moved)))));
  return entry && decodeManifest(entry.value, oldName).name;
}

export async function findName(meta: MetadataStore, name: string): Promise<NameEntry | undefined> {
  const entry = await meta.get(nameKey(name));
  return entry && decodeName(entry);
}

/**
 * All new repositories take their ids from one counter. A node's reservations wait in order, because one that had lost a
 * race would back off and keep losing to newer ones.
 */
const reservations = new WeakMap<MetadataStore, LimitFunction>();

/** Gives the name an id unless it has one. The repository exists only once it has a manifest too. */
export function reserveName(meta: MetadataStore, name: string): Promise<NameEntry> {
  const inTurn = reservations.get(meta) ?? pLimit(1);
  reservations.set(meta, inTurn);
  return inTurn(reserve, meta, name);
}

async function reserve(meta: MetadataStore, name: string): Promise<NameEntry> {
  const retries = new Retries();
  for (;;) {
    const [existing, last] = await Promise.all([findName(meta, name), meta.get(LAST_ID_KEY)]);
    if (existing) return existing;
    const sequence = (last ? sequenceIn(last) : 0) + 1;
    const value = asBuffer(encodeRecord(stored.RepositoryId, { sequence }));
    const key = nameKey(name);
    const revision = await meta.transact({
      expect: [
        { key, revision: 0 },
        { key: LAST_ID_KEY, revision: last?.revision ?? 0 },
      ],
      put: [
        { key, value },
        { key: LAST_ID_KEY, value },
        { key: RESERVED + idOf(sequence), value: encodeRecord(stored.Reservation, { name }) },
      ],
    });
    if (revision !== undefined) return decodeName({ key, value, revision });
    await retries.wait();
  }
}

export function decodeName(entry: Entry): NameEntry {
  return { ...entry, name: entry.key.slice(nameKey('').length), id: idOf(sequenceIn(entry)) };
}

function sequenceIn(entry: Entry): number {
  return decodeEntry(stored.RepositoryId, entry).sequence;
}

/** The bits are reversed, so that repositories made one after another spread over the key space. */
function idOf(sequence: number): string {
  return reverseBits(sequence).toString(16).padStart(8, '0');
}

/** The number from which a repository's id was made. */
export function sequenceOf(repositoryId: string): number {
  return reverseBits(Number.parseInt(repositoryId, 16));
}

function reverseBits(value: number): number {
  return Number.parseInt([...value.toString(2).padStart(32, '0')].reverse().join(''), 2);
}
