import { expect, test } from 'vitest';
import { DemoProcess } from '../support/demo-process.ts';
import { sandbox } from '../support/sandbox.ts';
import { freshCheckout, NPM_ENV } from './fresh-checkout.ts';

test('npm start works on a fresh clone, and takes a path relative to where it was typed', async () => {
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
});
