// Checks the statements of the docs that can be compared with the checkout.
import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { dirname, join, relative } from 'node:path';
import { expect, test } from 'vitest';
import { DhtError } from '../../shared/errors.ts';

const ROOT = join(import.meta.dirname, '../..');
const read = (path: string) => readFileSync(join(ROOT, path), 'utf8');
const captures = (text: string, pattern: RegExp) => [...text.matchAll(pattern)].map(([, found]) => found);

test('the architecture page has a line for each folder of the source, and for no other', () => {
  const folders = ['server', 'agent', 'extension', 'platform', 'shared']
    .flatMap((top) => readdirSync(join(ROOT, top), { recursive: true, withFileTypes: true }))
    .filter((entry) => entry.isDirectory())
    .map((entry) => `${relative(ROOT, join(entry.parentPath, entry.name))}/`)
    .filter((folder) => !/^(extension\/(dist|media)|shared\/generated)\//.test(folder));
  const listed = captures(read('docs/architecture.md'), /^ *- `(\S+\/)` /gm);
  expect(listed.sort()).toEqual(folders.sort());
});

test('the page on errors lists each reason under its code', () => {
  const table = read('shared/errors.ts').split('as const')[0];
  const defined = captures(table, /'([a-z-]+)'[,\]]/g).map(
    (reason) => `${new DhtError(reason, '').code} ${reason}`,
  );
  const sections = read('docs/errors.md').split(/^## `/m).slice(1);
  const listed = sections.flatMap((section) =>
    captures(captures(section, /^\| (`.*?) \|/gm).join(), /`(.*?)`/g).map(
      (reason) => `${section.split('`')[0]} ${reason}`,
    ),
  );
  expect(listed.sort()).toEqual(defined.sort());
});

test.each([
  'README.md',
  ...readdirSync(join(ROOT, 'docs')).flatMap((name) => (name.endsWith('.md') ? `docs/${name}` : [])),
])('each link in %s leads to a file, and to a heading there', (page) => {
  const anchorOf = (heading: string) =>
    heading
      .toLowerCase()
      .replace(/[^\w -]/g, '')
      .replaceAll(' ', '-');
  const broken = captures(read(page), /\]\((?!https?:)([^)\s]+)\)/g).filter((link) => {
    const [file, anchor] = link.split('#');
    const target = file ? join(dirname(page), file) : page;
    if (!existsSync(join(ROOT, target))) return true;
    return (
      anchor !== undefined &&
      !captures(read(target), /^#+ (.*)/gm)
        .map(anchorOf)
        .includes(anchor)
    );
  });
  expect(broken).toEqual([]);
});
