// The main rows on generated histories of one and of ten times the size.
import { writeFileSync } from 'node:fs';
import { indexPack, packOf } from '../support/packs.ts';
import { Sandbox } from '../support/sandbox.ts';
import { prepare } from './corpus.ts';
import { firstPush } from './first-push.ts';
import { loadNode } from './load.ts';
import { Project } from './project.ts';
import { printHeading, printRow, printTable, type Row } from './report.ts';
import { withServers } from './servers.ts';
import { serving } from './serving.ts';
import { smallPushRate } from './small-pushes.ts';
import { serveCopy, setStage, type Stage } from './stage.ts';

const COMMITS = 10_000;

async function mainRows(box: Sandbox, commits: number, runs: number): Promise<Row[]> {
  const project = new Project('growth');
  await box.git('.', 'init', '-q', '--bare', 'generated');
  await indexPack(box, 'generated', packOf(Array.from({ length: commits }, () => project.commit()).flat()));
  writeFileSync(box.path('generated/refs/heads/main'), `${project.tip}\n`);
  const source = { name: 'generated', path: box.path('generated'), repacked: false };
  const prepared = await prepare(box, source, box.path('kept'));
  await serveCopy(box, prepared.repo);
  const stage = await setStage(box, runs);
  const pushed = await firstPush(stage, { probed: false });
  await stage.wipe();
  return [
    ...pushed,
    ...(await loadNode(stage, prepared)),
    ...(await withServers(stage, prepared, serving)),
    ...(await smallPushRate(stage, 'Small durable pushes')),
  ];
}

export async function growth({ box: outer, runs }: Stage) {
  const tables: Row[][] = [];
  for (const commits of [COMMITS, 10 * COMMITS]) {
    const box = new Sandbox();
    outer.defer(() => box.dispose());
    tables.push(await mainRows(box, commits, runs));
    await box.dispose();
    printTable(`A generated history of ${commits.toLocaleString('en')} commits`, tables.at(-1)!);
  }
  printHeading('The node at ten times the size', 'One', 'Ten times');
  for (const [at, [work, unit, large]] of tables[1].entries()) printRow(work, unit, large, tables[0][at][2]);
}
