import { cpSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { DIST, sandbox } from '../support/sandbox.ts';
import { freshCheckout } from './fresh-checkout.ts';

test('the build fails if it bundles a package that npm audit --omit=dev would not see', async () => {
  const box = sandbox();
  await freshCheckout(box, 'checkout');
  symlinkSync(join(DIST, '../node_modules'), box.path('checkout/node_modules'), 'junction');
  // With the generated code in place, the build only bundles.
  cpSync(join(DIST, '../shared/generated'), box.path('checkout/shared/generated'), { recursive: true });
  const lockFile = box.path('checkout/package-lock.json');
  const lock = JSON.parse(readFileSync(lockFile, 'utf8'));
  lock.packages['node_modules/commander'].dev = true;
  writeFileSync(lockFile, JSON.stringify(lock));

  const { status, stderr } = await box.run('checkout', process.execPath, ['scripts/build.js']);
  expect([status, stderr]).toEqual([
    1,
    expect.stringContaining('development packages (node_modules/commander)'),
  ]);
});
