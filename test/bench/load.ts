// Gives the node the repository that git serves, as it would be after housekeeping, and keeps a copy of its data.
import { existsSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { copyFiles, type Prepared } from './corpus.ts';
import type { Row } from './report.ts';
import { SERVED, type Stage } from './stage.ts';
import { bytesIn } from './stored-bytes.ts';
import { memoryRows } from './watchdog.ts';

export const keptData = ({ folder }: Prepared) => join(folder, 'node-data');
/** Says when and by which commit the data was loaded. It is written last, so it marks the copy as whole. */
const keptNote = ({ folder }: Prepared) => join(folder, 'node-data.txt');

/** Says where the kept data comes from, if there is any. */
export function keptDataOrigin(prepared: Prepared) {
  return existsSync(keptNote(prepared)) ? readFileSync(keptNote(prepared), 'utf8') : undefined;
}

/** Needs an empty node. It is started again after each step, so that none is charged with the memory of another. */
export async function loadNode(
  { box, dht, node, server, branch }: Stage,
  prepared: Prepared,
): Promise<Row[]> {
  const rows: Row[] = [];
  const stored = (when: string) =>
    rows.push([`Stored bytes ${when}`, 'bytes', [bytesIn(server.data)], [bytesIn(box.path(SERVED))]]);
  async function stop() {
    await dht('.', 'agent', 'stop');
    await server.stop();
  }

  const push = () => box.git(SERVED, 'push', '-q', '--mirror', node.near());
  rows.push(...(await memoryRows(server.pid!, 'The first push', push)));
  await dht('.', 'repo', 'set-head', node.near(), branch);
  stored('after the first push');
  await stop();

  await server.start();
  rows.push(
    ...(await memoryRows(server.pid!, 'The first repack', () => dht('.', 'repo', 'repack', node.near()))),
  );
  stored('in the hour for which the replaced pack is kept');
  await dht('.', 'repo', 'gc', node.near());
  await stop();
  stored('after that, with bitmaps');

  rmSync(keptNote(prepared), { force: true });
  await copyFiles(box, server.data, keptData(prepared));
  const commit = await box.tryGit('.', ['-C', import.meta.dirname, 'describe', '--always', '--dirty']);
  const build = commit.stdout.trim() || 'an unknown commit';
  writeFileSync(keptNote(prepared), `loaded at ${new Date().toISOString()} by ${build}`);
  await server.start();
  return rows;
}
