// `npm run test:faults`: the suite's fault test, at any size.
import { randomInt } from 'node:crypto';
import { Command, InvalidArgumentError } from 'commander';
import { startVitest } from 'vitest/node';

function whole(text) {
  if (!/^\d+$/.test(text)) throw new InvalidArgumentError('It must be a whole number.');
  return Number(text);
}

const size = new Command('npm run test:faults --')
  .option('--seed <number>', 'fixes the faults and the choices of the clients', whole, randomInt(1_000_000))
  .option('--operations <number>', 'at least this many', whole, 10_000)
  .option('--faults <number>', 'at least 10, so that each kind occurs', whole, 50)
  .parse()
  .opts();
console.log(`Seed ${size.seed}`);
await startVitest('test', ['faults.test.ts'], {
  config: 'test/cluster/vitest.config.js',
  watch: false,
  provide: { size },
});
