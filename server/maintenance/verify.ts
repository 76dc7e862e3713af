import { DhtError } from '../../shared/errors.ts';
import { loadStack, type Storage } from '../odb/caches.ts';
import { fileNames, type Contents } from '../odb/file-names.ts';
import { checkLinks } from '../odb/link-check.ts';
import { openObjects } from '../repository/snapshot.ts';
import { defineTask, type TaskContext } from '../worker/task.ts';
import { roots } from './retention.ts';

/** Reads every stored file of a manifest, and then follows every link. A worker has empty caches, so all is read. */
export const verifyTask = defineTask(
  'verify',
  async (manifest: Contents, { storage, pace }: TaskContext<Storage>) => {
    const findings = { files: 0, bytes: 0, problems: [] as string[] };
    const record = (error: unknown): undefined => {
      const { code, message } = DhtError.from(error);
      // An unreachable store does not mean that the data is damaged.
      if (code !== 'CORRUPT' && code !== 'MISSING_OBJECT') throw error;
      findings.problems.push(message);
    };
    const none = { ...manifest, tables: [], packs: [], retired: [] };
    const parts = [...manifest.packs, ...manifest.retired].map((pack) => ({ ...none, packs: [pack] }));
    for (const part of [{ ...none, tables: manifest.tables }, ...parts]) {
      for (const name of (await fileNames(storage, part).catch(record)) ?? []) {
        const bytes = await storage.blobs.get(name).catch(record);
        findings.files++;
        findings.bytes += bytes?.length ?? 0;
      }
    }
    if (findings.problems.length > 0) return findings;
    const objects = await openObjects(storage, manifest);
    const tips = roots(await loadStack(storage, manifest.tables));
    await checkLinks(objects, { firstPack: 0, tips }, pace).catch(record);
    return findings;
  },
);
