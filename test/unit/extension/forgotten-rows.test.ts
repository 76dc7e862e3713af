// The editor suite cannot aim a click at the few milliseconds that matter here, so this plays the editor's part.
import { setImmediate as turn } from 'node:timers/promises';
import { expect, test, vi } from 'vitest';
import { recoverRow } from '../../../extension/ui/forgotten-rows.ts';
import { leaf } from '../../../extension/ui/tree-node.ts';
import { Tree } from '../../../extension/ui/tree.ts';

const fire = vi.hoisted(() => vi.fn());
vi.mock('vscode', () => ({
  EventEmitter: class {
    fire = fire;
  },
  TreeItemCollapsibleState: {},
  window: {
    showInformationMessage() {},
    createTreeView: () => ({
      visible: true,
      onDidChangeVisibility() {},
      onDidExpandElement() {},
      onDidCollapseElement() {},
    }),
  },
}));

/** Resolves when the editor has been told. */
async function change(tree: Tree) {
  fire.mockClear();
  tree.update();
  while (fire.mock.calls.length === 0) await turn();
}

test('a button finds its row if that was drawn between the news of a change and the redraw', async () => {
  let nodes = [leaf('other', { label: 'Other', context: 'pack pin' })];
  const tree = new Tree('packs', () => nodes);
  const draw = async () => (await tree.getChildren()).forEach((slot) => tree.getTreeItem(slot));
  await draw();
  expect(await recoverRow('gitDht.pinPack')).toBeUndefined();

  nodes = [...nodes, leaf('new', { label: 'New', context: 'pack download' })];
  await change(tree);
  await draw();
  expect((await recoverRow('gitDht.downloadPack'))?.node.key).toBe('new');
});

test('a row of a closed repository is out of the question, even if the editor draws it once more', async () => {
  const pack = leaf('pack', { label: 'Pack', context: 'pack evict' });
  let nodes = [{ ...leaf('closed', { label: 'Closed' }), children: () => [pack] }];
  const tree = new Tree('packs', () => nodes);
  const [row] = await tree.getChildren((await tree.getChildren())[0]);
  nodes = [];
  await change(tree);
  tree.getTreeItem(row);
  expect(await recoverRow('gitDht.evictPack')).toBeUndefined();
});
