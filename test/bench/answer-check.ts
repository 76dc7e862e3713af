// The check of pack-check.ts for thousands of answers, for which starting git on each would take too long.
import assert from 'node:assert/strict';
import { availableParallelism } from 'node:os';
import pLimit from 'p-limit';
import type { Sandbox } from '../support/sandbox.ts';
import type { DeepCommits } from './deep-commits.ts';
import type { ObjectReader } from './object-reader.ts';
import { lackedBy, objectsOf, type Range } from './pack-check.ts';
import { PackReader } from './pack-reader.ts';

/** The objects outside the pack on which its deltas rest. */
function outsideBases(sent: Map<string, string | undefined>) {
  const [outside, resolved] = [new Set<string>(), new Set<string>()];
  for (const [id, base] of sent) {
    let [link, steps] = [base, 0];
    for (; link && sent.has(link) && !resolved.has(link); link = sent.get(link))
      assert(++steps <= sent.size, `the delta of ${id} rests on itself`);
    if (link && !sent.has(link)) outside.add(link);
    resolved.add(id);
  }
  return outside;
}

/** Call `add` for each pack, and then `finish`. Git says what each fetch needs, and what its client has. */
export class AnswerCheck {
  private readonly packs: PackReader;
  private readonly limit = pLimit(availableParallelism());
  private readonly needed = new Map<string, Promise<string[]>>();
  /** By the commit that a client has: the bases that it is known to hold, and those that git has yet to confirm. */
  private readonly bases = new Map<string, { held: Set<string>; unconfirmed: string[] }>();

  constructor(
    private readonly box: Sandbox,
    objects: ObjectReader,
    private readonly commits: DeepCommits,
  ) {
    this.packs = new PackReader(objects);
  }

  /** Asks git about several fetches at once, which `add` would do one by one. */
  async expect(ranges: Iterable<Range>) {
    await Promise.all(Array.from(ranges, (range) => this.neededFor(range)));
  }

  async add(range: Range, pack: Buffer) {
    const sent = await this.packs.read(pack);
    const missing = (await this.neededFor(range)).flat().find((id) => !sent.has(id));
    if (missing) assert.fail(`the answer to ${JSON.stringify(range)} lacks ${missing}`);
    for (const base of outsideBases(sent)) {
      assert(range.have, `a clone has a delta on ${base}, which it lacks`);
      if (!this.bases.has(range.have)) this.bases.set(range.have, { held: new Set(), unconfirmed: [] });
      const { held, unconfirmed } = this.bases.get(range.have)!;
      if (!held.has(base)) unconfirmed.push(base);
      held.add(base);
    }
  }

  async finish() {
    await this.limit.map(this.bases, async ([have, { unconfirmed }]) =>
      assert.deepEqual(await lackedBy(this.box, have, unconfirmed.splice(0)), []),
    );
  }

  /** The benchmark knows what its own commits add, so git is asked only about the history below them. */
  private async neededFor({ want, have }: Range) {
    const added: string[] = [];
    for (let commit; have && want !== have && (commit = this.commits.made.get(want)); want = commit.parent)
      added.push(...commit.objects);
    if (want === have) return [added];
    const key = `${want} ${have}`;
    if (!this.needed.has(key))
      this.needed.set(
        key,
        this.limit(() => objectsOf(this.box, { want, have })),
      );
    return [added, await this.needed.get(key)!];
  }
}
