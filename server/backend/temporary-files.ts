// Names temporary files after the process that owns them, so that those of a dead process can be removed. Nodes in
// several containers may share a data folder, and a process id means nothing outside its own container.
import { createHash, randomBytes } from 'node:crypto';
import { readlinkSync } from 'node:fs';
import { lstat, readdir } from 'node:fs/promises';
import { hostname } from 'node:os';
import { join } from 'node:path';
import { isRunning } from '../../platform/processes.ts';
import { removeFolder } from '../../platform/remove-folder.ts';
import { ignoring } from '../../shared/errors.ts';

/** Whatever has not been modified for this long is abandoned, whoever owns it. */
export const ABANDONED_MS = 60 * 60 * 1000;

function processNamespace(): string {
  try {
    return readlinkSync('/proc/self/ns/pid');
  } catch {
    // Only Linux has these.
    return '';
  }
}

/** Processes that agree on this can see each other's ids. */
const CONTAINER = createHash('sha256')
  .update(`${hostname()} ${processNamespace()}`)
  .digest('hex')
  .slice(0, 12);
/** A temporary name starts with this. The last part differs for a restarted node that gets the same process id. */
export const OWNER = `c${CONTAINER}-${process.pid}-${randomBytes(3).toString('hex')}`;
/** The last two forms are those of the first release, whose names do not tell the container. */
const TEMPORARY_NAME = /^(?:c([0-9a-f]{12})-(\d+)-[0-9a-f]{6}-.+|node-\d+-\w{6}|\d+-[0-9a-f-]{36})$/;

/** Removes the temporary files and folders in `folder` whose owners have died. */
export async function removeAbandoned(folder: string): Promise<void> {
  const names = await readdir(folder);
  for (const name of names) {
    const [matched, container, pid] = TEMPORARY_NAME.exec(name) ?? [];
    const path = join(folder, name);
    const stats = matched && (await lstat(path).catch(ignoring('ENOENT')));
    if (!stats || (name.startsWith(OWNER) && stats.isDirectory())) continue;
    const alive = Number(pid) === process.pid ? name.startsWith(OWNER) : isRunning(Number(pid));
    if ((container === CONTAINER && !alive) || Date.now() - stats.mtimeMs > ABANDONED_MS)
      await removeFolder(path);
  }
}
