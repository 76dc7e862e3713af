// npm run test:webhooks -- [--seed TEXT] [--faults COUNT] [--nodes COUNT] [--cluster]
import { parseArgs } from 'node:util';
import { startEtcd } from '../../../cluster/etcd.ts';
import { storeFlags } from '../../../cluster/store-flags.ts';
import { startMinio } from '../../../interop/minio.ts';
import { Random } from '../../../support/random.ts';
import { Sandbox } from '../../../support/sandbox.ts';
import { violations } from './check.ts';
import { FAULTS, runWithFaults } from './run.ts';

const { values } = parseArgs({
  options: {
    seed: { type: 'string', default: String(Date.now()) },
    faults: { type: 'string', default: '24' },
    nodes: { type: 'string', default: '3' },
    cluster: { type: 'boolean', default: false },
  },
});
const { seed } = values;
const [count, nodes] = [values.faults, values.nodes].map(Number);
if (!(count >= 1 && nodes >= 2)) throw new Error('--faults takes a number, and --nodes one from 2 on');
const random = new Random(`${seed}/faults`);
const rounds = Array.from({ length: Math.ceil(count / FAULTS.length) }, () =>
  random.sample(FAULTS, FAULTS.length),
);
const faults = rounds.flat().slice(0, count);

const box = new Sandbox();
process.once('SIGTERM', () => void box.dispose().then(() => process.exit(1)));
try {
  const stores = values.cluster ? storeFlags(box, await startEtcd(box), await startMinio(box)) : undefined;
  const onFault = (fault) => console.error(`seed ${seed}: ${fault}`);
  const observed = await runWithFaults(box, { seed, nodes, pushers: 4, faults, stores, onFault });
  const found = violations(observed);
  const [updates, acknowledged, received] = [observed.history, observed.acknowledged, observed.received].map(
    ({ length }) => length,
  );
  console.log(found.slice(0, 20).join('\n'));
  console.log(JSON.stringify({ ...values, updates, acknowledged, received, violations: found.length }));
  process.exitCode = found.length > 0 ? 1 : 0;
} finally {
  await box.dispose();
}
