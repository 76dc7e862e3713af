import assert from 'node:assert/strict';
import { setTimeout as sleep } from 'node:timers/promises';
import pLimit from 'p-limit';
import { NodeProcess } from '../support/node-process.ts';
import { commitOf, idOf, packOf, treeOf, wholeEntry } from '../support/packs.ts';
import { mebibytes } from './processes.ts';
import { inTurns, printHeading, printRow, timed } from './report.ts';
import { fetchOverHttp, listOverHttp, packIn, pushOverHttp, ZERO } from './smart-http.ts';
import type { Stage } from './stage.ts';

const IDLE_MS = 3000;

function project(number: number) {
  const blob = `${number}\n`;
  const tree = treeOf(['100644', 'file', idOf('blob', blob)]);
  const commit = commitOf(idOf('tree', tree));
  const pack = packOf([wholeEntry('commit', commit), wholeEntry('tree', tree), wholeEntry('blob', blob)]);
  return { name: `team/${number}`, id: idOf('commit', commit), pack };
}

/** A node that starts on 10,000 repositories beside one that starts on ten. Git keeps no process to compare. */
export async function manyRepositories({ box, runs }: Stage) {
  const variant = async (count: number) => {
    const node = await new NodeProcess(box, box.path(`node-of-${count}`)).start();
    const projects = Array.from({ length: count }, (_, number) => project(number));
    await pLimit(8).map(projects, ({ name, id, pack }) =>
      pushOverHttp(node.repo(name), [['refs/heads/main', ZERO, id]], pack),
    );
    await node.stop();
    return async (run: number) => {
      const start = await timed(() => node.start());
      await sleep(IDLE_MS);
      const memory = mebibytes(node.pid!, 'VmRSS');
      const { name, id } = projects[(run * 7919) % count];
      const clone = await timed(async () => {
        assert(Buffer.concat(await listOverHttp(node.repo(name), ['HEAD'])).includes(`${id} HEAD`));
        assert.equal(packIn(await fetchOverHttp(node.repo(name), [`want ${id}`])).readUInt32BE(8), 3);
      });
      await node.stop();
      return { start: start * 1000, memory, clone: clone * 1000 };
    };
  };
  const of = await inTurns(runs, { few: await variant(10), many: await variant(10_000) });
  printHeading('Many repositories on one node', 'Ten', '10,000');
  printRow('Start-up', 'ms', of('many', 'start'), of('few', 'start'));
  printRow('Idle memory', 'MiB', of('many', 'memory'), of('few', 'memory'));
  printRow('The first clone', 'ms', of('many', 'clone'), of('few', 'clone'));
}
