import { readdirSync, rmSync } from 'node:fs';
import { expect, test } from 'vitest';
import { DemoProcess } from '../support/demo-process.ts';
import { sandbox } from '../support/sandbox.ts';
import { freshCheckout, NPM_ENV } from './fresh-checkout.ts';
import { expectItWorks, npm } from './installed.ts';

test('npm start works on a fresh clone and with a relative path, and npm pack then gives a package that works', async () => {
  const box = sandbox();
  await freshCheckout(box, 'checkout');

  const demo = new DemoProcess(box, 'checkout', ['npm', 'start'], NPM_ENV);
  await demo.ready(300_000);
  expect(await box.git(demo.clone, 'rev-parse', 'HEAD')).toBe(await box.git('checkout', 'rev-parse', 'HEAD'));
  await demo.followSteps();
  demo.signal('SIGINT');
  await demo.expectNothingLeft();
  expect(await box.git('checkout', 'status', '--porcelain')).toBe('');

  await box.git('.', 'init', '-q', 'other');
  const head = await box.commit('other', { file: 'text' });
  const again = new DemoProcess(box, 'checkout/scripts', ['npm', 'start', '--', '../../other'], NPM_ENV);
  await again.ready();
  expect(await box.git(again.clone, 'rev-parse', 'HEAD')).toBe(head);
  again.signal('SIGTERM', { group: false });
  await again.expectNothingLeft();

  // Without the demo's build, so that the package is what `npm pack` itself builds.
  rmSync(box.path('checkout/dist'), { recursive: true });
  await npm(box, 'checkout', 'pack', '--pack-destination', box.root);
  const tarball = readdirSync(box.root).find((name) => name.endsWith('.tgz'))!;
  await npm(box, '.', 'install', '--global', '--prefix', box.path('prefix'), box.path(tarball));
  await expectItWorks(box, 'prefix/bin');
});
