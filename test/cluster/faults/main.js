// `npm run test:faults`: the suite's fault test, at any size. It needs at least 10 faults, so that each kind occurs.
import { faultsCommand } from './command.js';

await faultsCommand('test:faults', 'cluster').parseAsync();
