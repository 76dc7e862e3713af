// Installs code-server, which holds a real VS Code, into a cache folder that all checkouts share.
import { execFileSync } from 'node:child_process';
import { existsSync, mkdirSync, mkdtempSync, renameSync, rmSync, writeFileSync } from 'node:fs';
import { homedir } from 'node:os';
import { join } from 'node:path';

const VERSION = '4.100.3';
const CACHE = join(process.env.XDG_CACHE_HOME || join(homedir(), '.cache'), 'git-dht');
const FOLDER = join(CACHE, `code-server-${VERSION}-node${process.versions.modules}`);
const PACKAGE = 'node_modules/code-server';

/** The path of code-server's entry script. */
export function installCodeServer() {
  const entry = join(FOLDER, PACKAGE, 'out/node/entry.js');
  if (existsSync(entry)) return entry;
  console.error(`Installing code-server ${VERSION} into ${FOLDER}...`);
  mkdirSync(CACHE, { recursive: true });
  const staging = mkdtempSync(`${FOLDER}.`);
  // `npm run` passes on settings, such as its prefix, that belong to the checkout.
  const env = Object.fromEntries(
    Object.entries(process.env).filter(([name]) => !/^npm_config_(local_)?prefix$/.test(name)),
  );
  const npm = (folder, args) =>
    execFileSync('npm', args.split(' '), { cwd: join(staging, folder), env, stdio: ['ignore', 2, 2] });
  try {
    writeFileSync(join(staging, 'package.json'), '{}');
    // Its install script downloads ripgrep, which only file search needs. These steps do the rest.
    npm('.', `install code-server@${VERSION} --ignore-scripts --no-audit`);
    npm(`${PACKAGE}/lib/vscode`, 'install --omit=dev --ignore-scripts --no-audit');
    npm(`${PACKAGE}/lib/vscode/extensions`, 'install --omit=dev --ignore-scripts --no-audit');
    npm(`${PACKAGE}/lib/vscode`, 'rebuild @vscode/spdlog native-watchdog');
    npm('.', 'rebuild argon2');
    if (!existsSync(entry)) renameSync(staging, FOLDER);
  } finally {
    rmSync(staging, { recursive: true, force: true });
  }
  return entry;
}
