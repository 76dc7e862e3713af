import type { Command } from 'commander';
import { DhtError } from '../../../shared/errors.ts';
import type { Result } from '../../client/api.ts';
import { note, print } from '../output.ts';
import { repositoryLines } from '../report.ts';
import { repositoryPath, withAgent } from '../session.ts';

export function addRegister(program: Command): void {
  program
    .command('register')
    .description('prefetch each push into this repository from now on')
    .argument('[path]', 'another repository')
    .option('--via <url>', "prefetch from this mirror, and leave the remote's URL as it is")
    .option('--remote <name>', 'the remote that the mirror follows, if not origin')
    .action((given: string | undefined, { via, remote }: { via?: string; remote?: string }) => {
      if (remote !== undefined && via === undefined)
        throw new DhtError(
          'invalid-argument',
          '--remote goes with --via; without both, all remotes are prefetched',
        );
      return withAgent(async (client, signal) => {
        const path = repositoryPath(given);
        const status: Result<'registerVia'> =
          via === undefined
            ? await client.call('register', { path }, { signal })
            : await client.call('registerVia', { path, via, remote }, { signal });
        print('Registered.', ...repositoryLines(status));
        if (status.warning) note(`warning: ${status.warning}`);
      });
    });
}
