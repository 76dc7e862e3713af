import type { Command } from 'commander';
import { join } from 'node:path';
import { runPush } from '../../commands/push.ts';

export function addPush(program: Command): void {
  program
    .command('push')
    .description('run git push through the agent; it takes every option of git push')
    .usage('[git push options] [remote] [refspec...]')
    .allowUnknownOption()
    .allowExcessArguments()
    .action(async () => {
      // As typed, because parsing would drop a "--".
      const args = process.argv.slice(process.argv.indexOf('push', 2) + 1);
      // A Ctrl-C reaches git too, and this process cleans up after it.
      process.once('SIGINT', () => {});
      const helperPath = join(__dirname, 'git-remote-dht');
      process.exitCode = (await runPush(args, { cwd: process.cwd(), helperPath, terminal: true })).status;
    });
}
