// Gives the node the repository that git serves, as it would be after housekeeping.
import { mebibytes } from './processes.ts';
import { timed, type Row } from './report.ts';
import { SERVED, type Stage } from './stage.ts';
import { bytesIn } from './stored-bytes.ts';

function storedBytes({ box, server }: Stage, when: string): Row {
  return [`Stored bytes ${when}`, 'bytes', [bytesIn(server.data)], [bytesIn(box.path(SERVED))]];
}

export async function pushProject(stage: Stage): Promise<Row[]> {
  const { box, dht, node, branch } = stage;
  await box.git(SERVED, 'push', '-q', '--mirror', node.near());
  await dht('.', 'repo', 'set-head', node.near(), branch);
  return [storedBytes(stage, 'after the first push')];
}

/** The node is then started again, so that no row is charged with the memory of another. */
export async function repackProject(stage: Stage): Promise<Row[]> {
  const { dht, node, server } = stage;
  const seconds = await timed(() => dht('.', 'repo', 'repack', node.near()));
  const rows: Row[] = [
    ['A repack', 's', [seconds]],
    ["The node's peak memory so far, without its `git` processes", 'MiB', [mebibytes(server.pid!, 'VmHWM')]],
    storedBytes(stage, 'in the hour for which the replaced pack is kept'),
  ];
  await dht('.', 'repo', 'gc', node.near());
  await dht('.', 'agent', 'stop');
  await server.stop();
  await server.start();
  return [...rows, storedBytes(stage, 'after that, with bitmaps')];
}
