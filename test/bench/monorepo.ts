// `npm run bench:monorepo -- COMMITS FOLDER`: makes a bare, fully repacked monorepo, the same for the same COMMITS.
import assert from 'node:assert/strict';
import { execFileSync, spawn } from 'node:child_process';
import { once } from 'node:events';
import { existsSync } from 'node:fs';
import { resolve } from 'node:path';
import { pipeline } from 'node:stream/promises';
import { Random } from '../support/random.ts';

/** Four levels of ten folders, and ten files in each of the last. */
const LEVELS = ['area', 'product', 'package', 'module'];
const FAN_OUT = 10;
const FILES = FAN_OUT ** (LEVELS.length + 1);
/** A commit edits three files of one package, so it adds about 11 objects. */
const EDITS = 3;
const FILES_IN_PACKAGE = FAN_OUT ** 2;
const SETTINGS_IN_FILE = 12;
const FIRST_COMMIT_TIME = 1_600_000_000;

function pathOf(file: number) {
  const digits = String(file).padStart(LEVELS.length + 1, '0');
  return `${LEVELS.map((level, at) => `${level}-${digits[at]}`).join('/')}/part-${digits}.ts`;
}

const data = (text: string) => `data ${text.length}\n${text}\n`;

/** The input of `git fast-import`: a commit of all files, and then commits that each change some of their lines. */
function* history(commits: number) {
  const random = new Random('monorepo');
  const values = Uint32Array.from({ length: FILES * SETTINGS_IN_FILE }, () => random.below(1000));
  function modify(file: number) {
    const own = values.subarray(file * SETTINGS_IN_FILE, (file + 1) * SETTINGS_IN_FILE);
    const lines = Array.from(own, (value, at) => `export const setting${file}x${at} = ${value};\n`);
    return `M 100644 inline ${pathOf(file)}\n${data(lines.join(''))}`;
  }
  const header = (number: number, message: string) =>
    `commit refs/heads/main\ncommitter Developer <developer@example.com> ${FIRST_COMMIT_TIME + 60 * number} +0000\n${data(message)}`;

  yield header(0, 'Add all files\n');
  for (let file = 0; file < FILES; file++) yield modify(file);
  for (let number = 1; number < commits; number++) {
    const first = random.below(FILES / FILES_IN_PACKAGE) * FILES_IN_PACKAGE;
    const files = new Set(Array.from({ length: EDITS }, () => first + random.below(FILES_IN_PACKAGE)));
    for (const file of files)
      values[file * SETTINGS_IN_FILE + random.below(SETTINGS_IN_FILE)] += 1 + random.below(1000);
    yield header(number, `Change ${number}\n`) + [...files].map(modify).join('');
  }
}

const [commits, name, ...extra] = process.argv.slice(2);
const folder = resolve(process.env.INIT_CWD ?? '.', name ?? '.');
if (!/^[1-9]\d*$/.test(commits) || extra.length > 0 || existsSync(folder)) {
  console.error(
    'usage: npm run bench:monorepo -- COMMITS FOLDER\nFOLDER must not exist. 380000 commits give 4.2 million objects.',
  );
  process.exit(2);
}
const git = (...args: string[]) => execFileSync('git', args, { stdio: 'inherit' });
git('init', '-q', '--bare', '--object-format=sha1', '-b', 'main', folder);
const importer = spawn('git', ['-C', folder, 'fast-import', '--quiet'], {
  stdio: ['pipe', 'inherit', 'inherit'],
});
const [[status]] = await Promise.all([
  once(importer, 'exit'),
  pipeline(history(Number(commits)), importer.stdin),
]);
assert.equal(status, 0, 'git fast-import failed');
git('-C', folder, 'repack', '-adfbq');
git('-C', folder, 'commit-graph', 'write', '--reachable');
git('-C', folder, 'count-objects', '-v');
