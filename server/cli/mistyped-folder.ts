// Tells a new data folder from a mistake for an existing one.
import { existsSync, readdirSync } from 'node:fs';
import { basename, dirname, join } from 'node:path';
import { holdsStores } from '../backend/data-folder.ts';
import { invalidSetting } from './stores.ts';

/** Throws if `folder`, which holds no embedded stores, is most likely not where the operator wants new ones. */
export function refuseMistypedFolder(folder: string): void {
  if (existsSync(join(folder, 'identity'))) {
    const problem = `${folder} is the folder of a node whose stores are elsewhere`;
    throw invalidSetting(`${problem}; give that node's --meta and --chunks too, or another folder`, folder);
  }
  // A folder that exists was made on purpose.
  if (existsSync(folder)) return;
  const parent = dirname(folder);
  const siblings = existsSync(parent) ? readableNames(parent) : [];
  const meant = siblings.find((name) => isTypo(basename(folder), name) && holdsStores(join(parent, name)));
  if (!meant) return;
  const problem = `there is no folder ${folder}, but ${join(parent, meant)} holds an installation`;
  throw invalidSetting(
    `${problem}; correct --data, or make the folder first if you do want a new one`,
    folder,
  );
}

function readableNames(folder: string): string[] {
  try {
    return readdirSync(folder);
  } catch {
    return [];
  }
}

/**
 * Whether the names differ in case, in their separators, by one letter more or less, or by two neighbours that have
 * changed places. Names that differ in a digit or in one letter, such as `node-a` and `node-b`, are usually meant so.
 */
function isTypo(typed: string, name: string): boolean {
  const [a, b] = [typed, name].map((text) => text.toLowerCase().replace(/[_. ]/g, '-'));
  let at = 0;
  while (at < a.length && a[at] === b[at]) at++;
  const [restA, restB] = [a.slice(at), b.slice(at)];
  const addsLetter = (longer: string, shorter: string): boolean =>
    /^\D/.test(longer) && longer.slice(1) === shorter;
  const swapped = /^\D\D/.test(restA) && restA[1] + restA[0] + restA.slice(2) === restB;
  return a === b || addsLetter(restA, restB) || addsLetter(restB, restA) || swapped;
}
