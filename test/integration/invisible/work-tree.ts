import { createHash } from 'node:crypto';
import { existsSync, lstatSync, readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';

/** A line for each file below `folder`, with its mode and a hash of its content. Git's own folders are left out. */
export function listFiles(folder: string, prefix = ''): string[] {
  const names = existsSync(folder) ? readdirSync(folder).sort() : [];
  return names.flatMap((name) => {
    if (name === '.git') return [];
    const path = join(folder, name);
    const stats = lstatSync(path);
    const entry = `${prefix}${name} ${stats.mode.toString(8)}`;
    if (stats.isDirectory()) return [entry, ...listFiles(path, `${prefix}${name}/`)];
    return `${entry} ${createHash('sha1').update(readFileSync(path)).digest('hex').slice(0, 8)}`;
  });
}

/** Throws, and shows the lines that only one side has, unless the two are the same. */
export function requireSame(what: string, stock: string[], ours: string[]) {
  if (stock.join('\n') === ours.join('\n')) return;
  const only = (lines: string[], other: string[]) =>
    lines.filter((line) => !other.includes(line)).join('\n  ');
  throw new Error(
    `${what} differ.\nWith git alone:\n  ${only(stock, ours)}\nWith the agent:\n  ${only(ours, stock)}`,
  );
}
