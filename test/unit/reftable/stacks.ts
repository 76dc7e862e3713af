import { compact, compactionStart } from '../../../shared/reftable/compaction.ts';
import { Reftable } from '../../../shared/reftable/reader.ts';
import { ReftableStack } from '../../../shared/reftable/stack.ts';
import { logOf, refTo, tableOf } from './samples.ts';

/** The stack after pushes of these sorted names, compacted as a node does it. */
export function stackOf(pushes: string[][]) {
  const tables: Reftable[] = [];
  for (const [at, names] of pushes.entries()) {
    const [refs, logs] = [refTo, logOf].map((record) => names.map((name) => record(name, at + 1)));
    tables.push(new Reftable(tableOf({ minUpdateIndex: at + 1, maxUpdateIndex: at + 1, refs, logs })));
    const merged = tables.splice(compactionStart(tables.map(({ size }) => size)));
    tables.push(new Reftable(compact(merged)));
  }
  return new ReftableStack(tables);
}
