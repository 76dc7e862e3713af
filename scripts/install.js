// Installs the locked dependencies unless node_modules is already newer than the lock file.
// With --if-missing it keeps any installation that can build, such as the one npm has just made.
import { spawnSync } from 'node:child_process';
import { statSync } from 'node:fs';
import { join } from 'node:path';
import { CHECKOUT } from './checkout.js';

// When npm packs this package or installs it elsewhere, its settings reach us and must be undone.
const INSTALL =
  'npm ci --ignore-scripts --include=dev --global=false --location=project --dry-run=false --prefix=.';

const modified = (file) => statSync(join(CHECKOUT, file), { throwIfNoEntry: false })?.mtimeMs ?? 0;

if (Number.parseInt(process.versions.node, 10) < 20) {
  console.error(`error: Git DHT needs Node 20 or later, and this is ${process.version}`);
  process.exit(1);
}

// Here npm would link its temporary clone into place, delete that clone, and fail without saying why.
const { _PACOTE_NO_PREPARE_: fromGitUrl, npm_config_global, npm_config_install_links } = process.env;
if (fromGitUrl && npm_config_global === 'true' && npm_config_install_links !== 'true') {
  console.error('error: to install globally from a git URL, run: npm install --global --install-links URL');
  process.exit(1);
}

const needed =
  process.argv[2] === '--if-missing'
    ? modified('node_modules/esbuild/package.json') === 0
    : modified('node_modules/.package-lock.json') < modified('package-lock.json');
if (needed) {
  console.error('Installing the dependencies...');
  // The standard output of `npm pack` is the name of its archive, so this writes to standard error.
  const { status } = spawnSync(INSTALL, { cwd: CHECKOUT, shell: true, stdio: ['ignore', 2, 2] });
  if (status !== 0) process.exit(status ?? 1);
}
