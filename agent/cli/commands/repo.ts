import type { Command } from 'commander';
import { print } from '../output.ts';
import { repositoryPackLines } from '../pack-report.ts';
import { withProgress } from '../progress-line.ts';
import { scopeOf } from '../scope.ts';
import { withAgent } from '../session.ts';
import { addCatalog } from './catalog.ts';
import { addHousekeeping } from './housekeeping.ts';
import { addMirror } from './mirror.ts';

export function addRepo(program: Command): void {
  const repo = program.command('repo').description('look after a repository in the cluster');
  addCatalog(repo);
  addMirror(repo);
  addHousekeeping(repo);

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
    .command('set-head')
    .description('choose the branch that a clone checks out')
    .argument('<url>', "or a remote's name")
    .argument('<branch>')
    .action((target: string, branch: string) =>
      withAgent(async (client, signal) => {
        const { head } = await client.call('setHead', { ...scopeOf(target), branch }, { signal });
        print(`HEAD now points at ${head}.`);
      }),
    );
}
