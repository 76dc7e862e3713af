import { DhtError } from '../../shared/errors.ts';
import { hashAlgorithm } from '../../shared/git/object-id.ts';
import type { TimeSlice } from '../../shared/async/time-slice.ts';
import { fileNames, type Contents } from '../odb/file-names.ts';
import { loadStack, type Storage } from '../odb/caches.ts';
import { checkLinks } from '../odb/link-check.ts';
import { ObjectDatabase } from '../odb/object-database.ts';
import { roots } from './retention.ts';

export interface Findings {
  blobs: number;
  bytes: number;
  problems: string[];
}

/** Reads every blob of a manifest, and then follows every link. It runs in a worker, whose caches are empty. */
export async function verify(storage: Storage, manifest: Contents, pace: TimeSlice): Promise<Findings> {
  const findings: Findings = { blobs: 0, bytes: 0, problems: [] };
  const note = (error: unknown): undefined => {
    const { code, message } = DhtError.from(error);
    // A store that is out of reach says nothing of the data.
    if (code !== 'CORRUPT' && code !== 'MISSING_OBJECT') throw error;
    findings.problems.push(message);
  };
  const none = { ...manifest, tables: [], packs: [], retired: [] };
  const parts = [...manifest.packs, ...manifest.retired].map((pack) => ({ ...none, packs: [pack] }));
  for (const part of [{ ...none, tables: manifest.tables }, ...parts]) {
    for (const name of (await fileNames(storage, part).catch(note)) ?? []) {
      const bytes = await storage.blobs.get(name).catch(note);
      findings.blobs++;
      findings.bytes += bytes?.length ?? 0;
    }
  }
  if (findings.problems.length > 0) return findings;
  const objects = await ObjectDatabase.open(storage, hashAlgorithm(manifest.objectFormat), manifest.packs);
  const tips = roots(await loadStack(storage, manifest.tables));
  await checkLinks(objects, { firstPack: 0, tips }, pace).catch(note);
  return findings;
}
