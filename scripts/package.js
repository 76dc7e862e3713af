// Packs the built extension, with the agent inside, into git-dht.vsix or the file that is named.
import { createVSIX } from '@vscode/vsce';
import { cpSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join, resolve } from 'node:path';
import { CHECKOUT } from './checkout.js';

const staging = mkdtempSync(join(tmpdir(), 'git-dht-vsix-'));
try {
  for (const name of ['package.json', 'README.md', 'media', 'dist'])
    cpSync(join(CHECKOUT, 'extension', name), join(staging, name), { recursive: true });
  cpSync(join(CHECKOUT, 'LICENSE'), join(staging, 'LICENSE'));
  writeFileSync(join(staging, '.vscodeignore'), '**/*.map\n');
  await createVSIX({
    cwd: staging,
    packagePath: resolve(process.argv[2] ?? join(CHECKOUT, 'git-dht.vsix')),
    dependencies: false,
    allowMissingRepository: true,
  });
} finally {
  rmSync(staging, { recursive: true, force: true });
}
