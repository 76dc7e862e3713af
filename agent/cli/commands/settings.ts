import type { Command } from 'commander';
import { DhtError } from '../../../shared/errors.ts';
import { print } from '../output.ts';
import { repositoryLines } from '../report.ts';
import { repositoryPath, withAgent } from '../session.ts';

export function addSettings(program: Command): void {
  for (const [method, description] of [
    ['pause', 'stop prefetching into this repository until it is resumed'],
    ['resume', 'prefetch into this repository again, and try its credentials again'],
  ] as const) {
    program
      .command(method)
      .description(description)
      .argument('[path]', 'another repository')
      .action((path?: string) =>
        withAgent(async (client, signal) =>
          print(...repositoryLines(await client.call(method, { path: repositoryPath(path) }, { signal }))),
        ),
      );
  }

  program
    .command('branches')
    .description('show or choose the branches that are prefetched into this repository')
    .argument('[patterns...]', "such as main 'release/*' '!release/old'")
    .option('--all', 'prefetch every branch again')
    .action((patterns: string[], { all }: { all?: boolean }) => {
      if (all && patterns.length > 0) throw new DhtError('invalid-argument', 'give either patterns or --all');
      return withAgent(async (client) => {
        const path = repositoryPath();
        const { branches } =
          all || patterns.length > 0
            ? await client.call('setBranches', { path, branches: patterns })
            : (await client.call('status', { path })).repositories[0];
        print(
          branches.length > 0 ? `Prefetching the branches ${branches.join(' ')}` : 'Prefetching all branches',
        );
      });
    });
}
