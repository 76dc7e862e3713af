import type { Command } from 'commander';
import { DhtError } from '../../../shared/errors.ts';
import { positiveNumber } from '../arguments.ts';
import { print } from '../output.ts';
import { repositoryPath, withAgent } from '../session.ts';

interface Flags {
  remote?: string;
  expect?: string;
  dryRun?: boolean;
}

export function addRestore(program: Command): void {
  program
    .command('restore')
    .description('give a ref in the cluster the value that it had at a version')
    .argument('<ref>', 'a branch, tag or full ref name, even of a deleted ref')
    .argument('<version>', 'from "git dht history"; for a deletion, the value before it', positiveNumber)
    .option('--expect <id>', 'only if the ref is at this id, which may be abbreviated')
    .option('-n, --dry-run', 'show what would change')
    .option('--remote <name>', 'the remote to change; by default origin')
    .action((name: string, version: number, { remote, expect, dryRun }: Flags) =>
      withAgent(async (client, signal) => {
        const where = { path: repositoryPath(), remote };
        const { ref, current, restored } = await client.call(
          'planRestore',
          { ...where, ref: name, version },
          { signal },
        );
        if (expect !== undefined && !(expect.length >= 4 && current?.id.startsWith(expect.toLowerCase()))) {
          const state = current ? `is at ${current.id}` : 'does not exist';
          throw new DhtError(
            'ref-update-refused',
            `${ref} ${state}, not at "${expect}"; see "git dht history" for who moved it`,
          );
        }
        const target = `${restored.id.slice(0, 8)} ${restored.subject}`;
        if (current?.id === restored.id) return print(`${ref} is already at ${target}`);
        if (!dryRun)
          await client.call('restore', { ...where, ref, version, expectedId: current?.id }, { signal });
        print(`${dryRun ? 'Would restore' : 'Restored'} ${ref} to ${target}`);
        if (current)
          print(
            `Version ${current.version} keeps its other value, ${current.id.slice(0, 8)} ${current.subject}`,
          );
      }),
    );
}
