// `npm run fuzz`: seeded mutations of what our parsers read. docs/limits.md describes it.
import { parseArgs } from 'node:util';
import { Worker } from 'node:worker_threads';
import { Sandbox } from '../support/sandbox.ts';
import { runCase } from './run.ts';
import { TARGETS } from './targets.ts';

/** A case that hangs this thread is reported from another. */
const WATCHDOG = `
  const { workerData: [progress, seed] } = require('node:worker_threads');
  for (let seen; seen !== progress[0]; Atomics.wait(progress, 1, 0, 20_000)) seen = progress[0];
  require('node:fs').writeSync(2, 'case ' + seed + '/' + progress[0] + ' hangs\\n');
  process.kill(process.pid, 'SIGKILL');
`;

const { values } = parseArgs({
  options: {
    seconds: { type: 'string', default: '300' },
    seed: { type: 'string', default: String(Date.now()) },
    only: { type: 'string', default: Object.keys(TARGETS).join() },
  },
});
const names = values.only.split(',');
if (!(Number(values.seconds) > 0) || names.some((name) => !(name in TARGETS))) {
  console.error(`usage: npm run fuzz -- [--seconds N] [--seed TEXT] [--only ${Object.keys(TARGETS).join()}]`);
  process.exit(2);
}

console.log(`Seed ${values.seed}`);
const box = new Sandbox();
for (const name of names) {
  const target = await TARGETS[name](box);
  const seed = `${values.seed}/${name}`;
  const progress = new Int32Array(new SharedArrayBuffer(8));
  const watchdog = new Worker(WATCHDOG, { eval: true, workerData: [progress, seed], execArgv: [] });
  const counts = { accepted: 0, refused: 0, failed: 0 };
  const end = performance.now() + (Number(values.seconds) * 1000) / names.length;
  for (; performance.now() < end && counts.failed < 3; progress[0]++) {
    const outcome = await runCase(target, `${seed}/${progress[0]}`).catch((error) => {
      console.error(error, `\nTo repeat it: npm run fuzz -- --seed ${values.seed} --only ${name}`);
      process.exitCode = 1;
      return 'failed' as const;
    });
    counts[outcome]++;
  }
  await watchdog.terminate();
  console.log(
    `${name}: ${progress[0]} cases, ${counts.accepted} accepted, ${counts.refused} refused, ${counts.failed} failed`,
  );
}
await box.dispose();
