// Reads and writes a small repository's files, since a git process for each look would double the cost of a run.
import { existsSync, mkdirSync, readdirSync, readFileSync, statSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';

export const read = (path: string) => (existsSync(path) ? readFileSync(path, 'utf8') : '');
const lines = (path: string) => read(path).split('\n').filter(Boolean);

export function write(path: string, content: string | Buffer) {
  mkdirSync(dirname(path), { recursive: true });
  writeFileSync(path, content);
}

/** By name, the id of each ref, or the target of a symbolic one. */
export function refsIn(gitDir: string): Record<string, string> {
  const packed = lines(join(gitDir, 'packed-refs')).filter((line) => !/^[#^]/.test(line));
  const refs = new Map(packed.map((line) => line.split(' ').reverse()));
  const loose = readdirSync(join(gitDir, 'refs'), { recursive: true }).map((name) => `refs/${name}`);
  for (const name of ['HEAD', ...loose]) {
    const path = join(gitDir, name);
    if (statSync(path).isFile()) refs.set(name, read(path).trim().replace('ref: ', ''));
  }
  return Object.fromEntries([...refs].sort());
}

export function shallowsIn(gitDir: string) {
  return lines(join(gitDir, 'shallow')).sort();
}

export function objectsIn(gitDir: string, idBytes: number) {
  const ids = new Set<string>();
  const folder = join(gitDir, 'objects');
  for (const start of readdirSync(folder).filter((name) => name.length === 2))
    for (const rest of readdirSync(join(folder, start))) ids.add(start + rest);
  for (const name of readdirSync(join(folder, 'pack')).filter((file) => file.endsWith('.idx'))) {
    const index = readFileSync(join(folder, 'pack', name));
    const table = 8 + 256 * 4;
    for (let at = 0; at < index.readUInt32BE(table - 4); at++)
      ids.add(index.toString('hex', table + at * idBytes, table + (at + 1) * idBytes));
  }
  return [...ids].sort();
}
