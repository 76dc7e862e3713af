import { TreeCursor } from '../../shared/git/tree.ts';
import { idOf, packOf, thinEntry, treeOf, wholeEntry } from '../support/packs.ts';
import type { Sandbox } from '../support/sandbox.ts';
import { pushOverHttp, ZERO } from './smart-http.ts';
import { SERVED } from './stage.ts';

const FILE = 'pushed-by-the-benchmark.txt';

/** Where the branches of writers start. */
export async function defaultBranch(box: Sandbox, repo = SERVED) {
  const tip = await box.git(repo, 'rev-parse', 'HEAD');
  return { tip, tree: await box.gitBytes(repo, ['cat-file', 'tree', tip]) };
}

/** Makes the pushes of a new branch, each of a commit that changes one file, as git would pack them. */
export class BranchWriter {
  tip: string;
  private tree: Buffer;
  private commits = 0;
  private readonly around: Buffer[];

  constructor(
    readonly ref: string,
    start: { tip: string; tree: Buffer },
  ) {
    ({ tip: this.tip, tree: this.tree } = start);
    let place = 0;
    for (const entry = new TreeCursor(this.tree, 20); entry.next() && entry.name < FILE;)
      place = entry.idStart + 20;
    this.around = [this.tree.subarray(0, place), this.tree.subarray(place)];
  }

  /** Commits, and returns what sends that commit to a repository. */
  commit(): (url: string) => Promise<void> {
    const from = this.commits++ === 0 ? ZERO : this.tip;
    const blob = `Change ${this.commits} on ${this.ref}\n`;
    const tree = Buffer.concat([
      this.around[0],
      treeOf(['100644', FILE, idOf('blob', blob)]),
      this.around[1],
    ]);
    const who = `Developer <developer@example.com> ${Math.floor(Date.now() / 1000)} +0000`;
    const commit = `tree ${idOf('tree', tree)}\nparent ${this.tip}\nauthor ${who}\ncommitter ${who}\n\n${blob}`;
    const pack = packOf([
      wholeEntry('commit', commit),
      thinEntry('tree', tree, this.tree),
      wholeEntry('blob', blob),
    ]);
    const to = (this.tip = idOf('commit', commit));
    this.tree = tree;
    return (url) => pushOverHttp(url, [[this.ref, from, to]], pack);
  }
}
