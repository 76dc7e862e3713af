// The entry point of `git dht`.
import { Command } from 'commander';
import { DhtError, hasCode } from '../../shared/errors.ts';
import { VERSION } from '../../shared/version.ts';
import { addAgent } from './agent.ts';
import { addDoctor } from './doctor.ts';
import { addHealth } from './health.ts';
import { addHistoryCommands } from './history.ts';
import { fail } from './output.ts';
import { addPacks } from './packs.ts';
import { addPrefetchCommands } from './prefetch.ts';
import { addRepo } from './repo.ts';
import { addTeamCommands } from './team.ts';
import { addClone, addExplain, addPush } from './transfer.ts';

const program = new Command('git dht')
  .description('Keep Git repositories current with a Git DHT cluster.')
  .version(VERSION)
  // Options after a command are that command's, such as those that `clone` and `push` pass on to git.
  .enablePositionalOptions()
  .showHelpAfterError('(add -h for usage)');

// The help lists the commands in this order.
addClone(program);
addPrefetchCommands(program);
addTeamCommands(program);
addPush(program);
addExplain(program);
addHistoryCommands(program);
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
