import { idOf, wholeEntry } from '../../support/packs.ts';

/** A commit with a tree and a blob of its own, and the three as pack entries. `label` must be unique. */
export function makeCommit(label: string, parent?: string, padding = Buffer.alloc(0)) {
  const blob = Buffer.concat([Buffer.from(`${label}\n`), padding]);
  const tree = Buffer.concat([Buffer.from('100644 file\0'), Buffer.from(idOf('blob', blob), 'hex')]);
  const who = 'Test <test@example.com> 1700000000 +0000';
  const parents = parent ? `parent ${parent}\n` : '';
  const commit = `tree ${idOf('tree', tree)}\n${parents}author ${who}\ncommitter ${who}\n\n${label}\n`;
  return {
    id: idOf('commit', commit),
    entries: [wholeEntry('commit', commit), wholeEntry('tree', tree), wholeEntry('blob', blob)],
  };
}
