import type { Command } from 'commander';
import { print } from '../output.ts';
import { repositoryPath, withAgent } from '../session.ts';

export function addUnregister(program: Command): void {
  program
    .command('unregister')
    .description('stop prefetching into this repository, and remove what that added')
    .argument('[path]', 'another repository, which may have been deleted')
    .action((path?: string) =>
      withAgent(async (client) => {
        const removed = await client.call('unregister', { path: repositoryPath(path) });
        print(`Unregistered ${removed.path}.`);
      }),
    );
}
