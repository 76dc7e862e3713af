// `npm run test:regions:faults`: the suite's fault test, at any size.
import { faultsCommand } from '../../cluster/faults/command.js';

await faultsCommand('test:regions:faults', 'regions')
  .option('--kinds <names...>', 'only these kinds of fault')
  .option('--doubled', 'gives one region two nodes')
  .option('--etcd', "keeps that region's data in etcd and MinIO")
  .parseAsync();
