import assert from 'node:assert/strict';
import { readFileSync, rmSync } from 'node:fs';
import type { Sandbox } from '../support/sandbox.ts';
import { SERVED } from './stage.ts';

/** What a fetch asks for. Without `have` it is a clone of depth 1. */
export interface Range {
  want: string;
  have?: string;
}

export const argumentsOf = ({ want, have }: Range) => [`want ${want}`, have ? `have ${have}` : 'deepen 1'];

async function list(box: Sandbox, flag: string, revisions: string[]): Promise<string[]> {
  const input = revisions.map((revision) => `${revision}\n`).join('');
  const listed = await box.gitBytes(SERVED, ['rev-list', '--objects', flag, '--stdin'], { input });
  return listed.toString().match(/^[0-9a-f]{40}/gm) ?? [];
}

/** The objects that the answer to a fetch must hold. */
export function objectsOf(box: Sandbox, { want, have }: Range) {
  return have ? list(box, '--use-bitmap-index', [want, `^${have}`]) : list(box, '-1', [want]);
}

/** What a client at the commit `have` lacks of the objects `ids`. */
export async function lackedBy(box: Sandbox, have: string, ids: string[]) {
  return ids.length > 0 ? list(box, '--use-bitmap-index', [...ids, `^${have}`, `^${have}^{tree}`]) : [];
}

/**
 * Has git read each distinct pack. It must hold all that the range adds, and its deltas may rest only on what the
 * client has.
 */
export async function checkPacks(box: Sandbox, { want, have }: Range, packs: Buffer[]) {
  const needed = await objectsOf(box, { want, have });
  for (const pack of new Map(packs.map((each) => [each.toString('hex', each.length - 20), each])).values()) {
    const file = box.path('answer');
    await box.gitBytes(SERVED, ['index-pack', '--stdin', '--fix-thin', `${file}.pack`], { input: pack });
    const index = await box.gitBytes(SERVED, ['show-index'], { input: readFileSync(`${file}.idx`) });
    for (const suffix of ['pack', 'idx', 'rev']) rmSync(`${file}.${suffix}`, { force: true });
    const [sent, bases] = [new Set<string>(), [] as string[]];
    for (const [, offset, id] of index.toString().matchAll(/^(\d+) (\w+)/gm)) {
      if (Number(offset) < pack.length - 20) sent.add(id);
      else bases.push(id);
    }
    assert.deepEqual(
      needed.filter((id) => !sent.has(id)),
      [],
    );
    assert.deepEqual(have ? await lackedBy(box, have, bases) : bases, []);
  }
}
