import type { Command } from 'commander';
import { print } from '../output.ts';
import { repositoryLines } from '../report.ts';
import { repositoryPath, withAgent } from '../session.ts';

export function addRegister(program: Command): void {
  program
    .command('register')
    .description('prefetch each push into this repository from now on')
    .argument('[path]', 'another repository')
    .action((path?: string) =>
      withAgent(async (client, signal) => {
        const status = await client.call('register', { path: repositoryPath(path) }, { signal });
        print('Registered.', ...repositoryLines(status));
      }),
    );
}
