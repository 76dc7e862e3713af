import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';

/** The files below a folder of the checkout, as one text. */
function read(folder: string, ending: string) {
  const root = join(import.meta.dirname, '../../..', folder);
  const names = readdirSync(root, { recursive: true, encoding: 'utf8' });
  return names
    .flatMap((name) => (name.endsWith(ending) ? readFileSync(join(root, name), 'utf8') : []))
    .join();
}

test.each([
  ['command', /\.command\('([\w-]+)'/g],
  ['flag', /\.option\(\s*'(?:-\w, )?(--[\w-]+)/g],
  ['limit', /\b(GIT_DHT_M(?:AX|IN)_\w+)/g],
])("the manual names each of the agent's %ss", (_, pattern) => {
  const code = new Set(
    read('docs', '.md')
      .match(/```[^]*?```|`[^`]+`/g)!
      .join(' ')
      .match(/[\w-]+/g),
  );
  const names = [...read('agent', '.ts').matchAll(pattern)].map(([, name]) => name);
  expect(names).not.toEqual([]);
  expect(names.filter((name) => !code.has(name))).toEqual([]);
});
