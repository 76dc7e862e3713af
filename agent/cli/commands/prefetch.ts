import type { Command } from 'commander';
import { fail, print } from '../output.ts';
import { withProgress } from '../progress-line.ts';
import { prefetchLines } from '../report.ts';
import { repositoryPath, withAgent } from '../session.ts';

export function addPrefetch(program: Command): void {
  program
    .command('prefetch')
    .description('prefetch into this registered repository now, and wait')
    .action(() =>
      withAgent(async (client, signal) => {
        const { results, failures } = await withProgress((onProgress) =>
          client.call('prefetch', { path: repositoryPath() }, { signal, onProgress }),
        );
        for (const result of results) {
          print(...prefetchLines(result));
          for (const { ref, message } of result.problems) fail(`${ref}: ${message}`);
        }
        for (const { remote, message } of failures) fail(`${remote}: ${message}`);
      }),
    );
}
