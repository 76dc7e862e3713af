// Packs the built extension, with the agent inside, into git-dht.vsix or the file that is named.
import { createVSIX } from '@vscode/vsce';
import { cpSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, join, resolve } from 'node:path';
import { CHECKOUT } from './checkout.js';

/** The editor's page of an extension loads no file from the package, so each picture goes into the text. */
function withImagesInline(page) {
  return readFileSync(page, 'utf8').replace(
    /\]\(([^)]+\.png)\)/g,
    (_, path) => `](data:image/png;base64,${readFileSync(join(dirname(page), path), 'base64')})`,
  );
}

const staging = mkdtempSync(join(tmpdir(), 'git-dht-vsix-'));
try {
  writeFileSync(join(staging, 'README.md'), withImagesInline(join(CHECKOUT, 'extension/README.md')));
  for (const name of ['package.json', 'media', 'dist'])
    cpSync(join(CHECKOUT, 'extension', name), join(staging, name), { recursive: true });
  cpSync(join(CHECKOUT, 'LICENSE'), join(staging, 'LICENSE'));
  writeFileSync(join(staging, '.vscodeignore'), '**/*.map\n');
  await createVSIX({
    cwd: staging,
    packagePath: resolve(process.argv[2] ?? join(CHECKOUT, 'git-dht.vsix')),
    dependencies: false,
    allowMissingRepository: true,
    rewriteRelativeLinks: false,
  });
} finally {
  rmSync(staging, { recursive: true, force: true });
}
