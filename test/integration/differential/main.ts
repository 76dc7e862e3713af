// npm run test:differential -- [--of server|ssh|prefetch|clone] [--operations COUNT] [--seed TEXT] [--from EPISODE]
import { parseArgs } from 'node:util';
import { Sandbox } from '../../support/sandbox.ts';
import { runClones } from '../invisible/clones.ts';
import { runInvisible } from '../invisible/run.ts';
import { runDifferential } from './run.ts';

const { values } = parseArgs({
  options: {
    of: { type: 'string', default: 'server' },
    operations: { type: 'string', default: '10000' },
    seed: { type: 'string', default: String(Date.now()) },
    from: { type: 'string', default: '0' },
  },
});
const [operations, from] = [values.operations, values.from].map(Number);
if (!(operations > 0 && from >= 0)) throw new Error('--operations and --from take a number');

const overSsh = (box, plan) => runDifferential(box, { ...plan, transport: 'ssh' });
const run = { server: runDifferential, ssh: overSsh, prefetch: runInvisible, clone: runClones }[values.of];
if (!run) throw new Error('--of takes server, ssh, prefetch or clone');

const stopper = new AbortController();
process.once('SIGTERM', () => stopper.abort());
const box = new Sandbox();
const started = Date.now();
const seconds = () => Math.round((Date.now() - started) / 1000);
let shown = 0;
try {
  const { differences, ...report } = await run(box, {
    seed: values.seed,
    operations,
    from,
    signal: stopper.signal,
    onEpisode(progress) {
      while (shown < progress.differences.length) console.log(`${progress.differences[shown++]}\n`);
      console.error(`seed ${values.seed}: ${progress.operations} operations in ${seconds()} s`);
    },
  });
  console.log({ seed: values.seed, seconds: seconds(), ...report, differences: differences.length });
  process.exitCode = differences.length > 0 ? 1 : 0;
} finally {
  await box.dispose();
}
