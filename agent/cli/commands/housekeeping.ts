import type { Command } from 'commander';
import { DhtError } from '../../../shared/errors.ts';
import { count, size } from '../../../shared/format.ts';
import { print } from '../output.ts';
import { repositoryPackLines } from '../pack-report.ts';
import { withProgress } from '../progress-line.ts';
import { scopeOf } from '../scope.ts';
import { withAgent } from '../session.ts';

/** The subcommands of `git dht repo` that do at once what the nodes do by themselves in time. */
export function addHousekeeping(repo: Command): void {
  repo
    .command('repack')
    .description('build a new cached pack with bitmaps, and wait')
    .argument('<url>', "or a remote's name")
    .option('--progress', 'show progress even without a terminal')
    .action((target: string, { progress }: { progress?: boolean }) =>
      withAgent(async (client, signal) => {
        const packs = await withProgress(
          (onProgress) => client.call('repack', scopeOf(target), { signal, onProgress }),
          progress,
        );
        print(...repositoryPackLines(packs));
      }),
    );

  repo
    .command('gc')
    .description('delete what no ref and no retained history reaches, and wait')
    .argument('<url>', "or a remote's name")
    .option('--purge-history <ref...>', 'first forget all old values of these, such as main or "refs/*"')
    .option('--yes', 'confirm the purge')
    .action((target: string, { purgeHistory: purge, yes }: { purgeHistory?: string[]; yes?: boolean }) => {
      if (purge && !yes)
        throw new DhtError(
          'confirmation-required',
          'after a purge the old values of those refs cannot be restored; add --yes',
        );
      return withAgent(async (client, signal) => {
        const { updates, objects, blobs, bytes } = await withProgress((onProgress) =>
          client.call('gc', { ...scopeOf(target), purge }, { signal, onProgress }),
        );
        print(
          `Forgot ${count(updates, 'ref update')} and dropped ${count(objects, 'object')}.`,
          `Deleted ${count(blobs, 'blob')}, ${size(bytes)}.`,
        );
      });
    });

  repo
    .command('scrub')
    .description('verify every stored blob and every link between objects, and wait')
    .argument('<url>', "or a remote's name")
    .action((target: string) =>
      withAgent(async (client, signal) => {
        const { blobs, bytes, problemCount, problems } = await withProgress((onProgress) =>
          client.call('scrub', scopeOf(target), { signal, onProgress }),
        );
        if (problemCount === 0) return print(`No damage in ${count(blobs, 'blob')}, ${size(bytes)}.`);
        print(...problems);
        throw new DhtError(
          'scrub-found-damage',
          `the scrub found ${count(problemCount, 'problem')}; the node's log has them all`,
        );
      }),
    );
}
