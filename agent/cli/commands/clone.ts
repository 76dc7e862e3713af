import type { Command } from 'commander';
import { resolve } from 'node:path';
import { defaultCloneFolder } from '../../git/clone-target.ts';
import { cloneRepository, mirrorNote } from '../../commands/clone.ts';
import { note } from '../output.ts';
import { withProgress } from '../progress-line.ts';
import { withAgent } from '../session.ts';

interface Flags {
  bare?: boolean;
  quiet?: boolean;
  progress?: boolean;
}

export function addClone(program: Command): void {
  program
    .command('clone')
    .description('clone a repository and register it')
    .argument('<url>')
    .argument('[folder]')
    .option('--bare', 'make a bare repository')
    .option('-q, --quiet', 'print only warnings and errors')
    .option('--progress', 'show progress even without a terminal')
    .action((url: string, given: string | undefined, { bare = false, quiet, progress }: Flags) =>
      withAgent(async (client, signal) => {
        const folder = given ?? defaultCloneFolder(url, bare);
        if (!quiet) note(`Cloning into ${bare ? 'bare repository ' : ''}'${folder}'...`);
        const params = { url, path: resolve(folder), bare };
        const { empty, head, mirror } = await withProgress(
          (onProgress) => cloneRepository(client, params, { signal, onProgress, terminal: true }),
          progress ?? (!quiet && process.stderr.isTTY),
        );
        if (mirror) note(mirror.remote ? mirrorNote(mirror) : `warning: ${mirrorNote(mirror)}`);
        if (empty) note('warning: the repository is empty');
        else if (!head && !bare)
          note("warning: the remote's HEAD names no branch, so nothing is checked out");
      }),
    );
}
