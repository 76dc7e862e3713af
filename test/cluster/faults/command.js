import { randomInt } from 'node:crypto';
import { Command, InvalidArgumentError } from 'commander';
import { startVitest } from 'vitest/node';

function whole(text) {
  if (!/^\d+$/.test(text)) throw new InvalidArgumentError('It must be a whole number.');
  return Number(text);
}

/** The command line of an npm script that runs the fault test of a suite at any size. */
export function faultsCommand(script, suite) {
  return new Command(`npm run ${script} --`)
    .option('--seed <number>', 'fixes the faults and the choices of the clients', whole, randomInt(1_000_000))
    .option('--operations <number>', 'at least this many', whole, 10_000)
    .option('--faults <number>', 'each kind occurs once before any occurs again', whole, 50)
    .action(async (size) => {
      console.log(`Seed ${size.seed}`);
      const config = `test/${suite}/vitest.config.js`;
      await startVitest('test', ['faults.test.ts'], { config, watch: false, provide: { size } });
    });
}
