import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';

const root = join(import.meta.dirname, '../../..');
const read = (path: string) => readFileSync(join(root, path), 'utf8');
const manifest = JSON.parse(read('extension/package.json'));
const { commands, menus, configuration } = manifest.contributes;
const hidden = menus.commandPalette.filter(({ when }) => when === 'false').map(({ command }) => command);
const palette = commands
  .filter(({ command }) => !hidden.includes(command))
  .map(({ title }) => title.replace(/\.\.\.$/, ''));

test('an editor test runs each palette command', () => {
  const files = readdirSync(join(root, 'test/editor')).filter((name) => name.endsWith('.test.ts'));
  const tests = files.map((name) => read(`test/editor/${name}`)).join();
  expect(palette).toContain('Prefetch Now');
  expect(palette.filter((title) => !tests.includes(`.palette('${title}')`))).toEqual([]);
});

test('the manual names each palette command and setting', () => {
  const manual = ['', '-setup', '-views'].map((part) => read(`docs/extension${part}.md`)).join();
  expect(
    [...palette, ...Object.keys(configuration.properties)].filter((name) => !manual.includes(name)),
  ).toEqual([]);
});

test("it has the package's version, one category and no proposed API", () => {
  expect(manifest.version).toBe(JSON.parse(read('package.json')).version);
  expect(commands.filter(({ category }) => category !== 'Git DHT')).toEqual([]);
  expect(manifest.enabledApiProposals).toBeUndefined();
});
