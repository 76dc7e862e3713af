import { Command } from 'commander';
import { DhtError, hasCode } from '../../shared/errors.ts';
import { VERSION } from '../../shared/version.ts';
import { addAgent } from './commands/agent.ts';
import { addClone } from './commands/clone.ts';
import { addDoctor } from './commands/doctor.ts';
import { addExplain } from './commands/explain.ts';
import { addHealth } from './commands/health.ts';
import { addHistory } from './commands/history.ts';
import { addPacks } from './commands/packs.ts';
import { addPrefetch } from './commands/prefetch.ts';
import { addPush } from './commands/push.ts';
import { addRegister } from './commands/register.ts';
import { addRepo } from './commands/repo.ts';
import { addRestore } from './commands/restore.ts';
import { addSettings } from './commands/settings.ts';
import { addStatus } from './commands/status.ts';
import { addUnregister } from './commands/unregister.ts';
import { fail } from './output.ts';

const program = new Command('git dht')
  .description('Keep Git repositories current with a Git DHT cluster.')
  .version(VERSION)
  .showHelpAfterError('(add -h for usage)');

addClone(program);
addRegister(program);
addUnregister(program);
addStatus(program);
addPrefetch(program);
addSettings(program);
addPush(program);
addExplain(program);
addHistory(program);
addRestore(program);
addHealth(program);
addPacks(program);
addRepo(program);
addAgent(program);
addDoctor(program);

process.stdout.on('error', (error) => process.exit(hasCode(error, 'EPIPE') ? 0 : 1));

program.parseAsync().catch((cause: unknown) => {
  const error = DhtError.from(cause);
  fail(error.message);
  if (error.code === 'CANCELLED') process.exitCode = 130;
});
