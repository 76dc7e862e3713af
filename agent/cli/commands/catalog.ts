import type { Command } from 'commander';
import { DhtError } from '../../../shared/errors.ts';
import { size } from '../../../shared/format.ts';
import { print, printJson } from '../output.ts';
import { scopeOf } from '../scope.ts';
import { withAgent } from '../session.ts';

/** The subcommands of `git dht repo` that are about which repositories exist, and their rules. */
export function addCatalog(repo: Command): void {
  repo
    .command('create')
    .description('make an empty repository; a first push would do as well')
    .argument('<url>')
    .option('--object-format <hash>', 'sha1 or sha256', 'sha1')
    .action((target: string, { objectFormat }: { objectFormat: string }) =>
      withAgent(async (client, signal) => {
        const { url } = await client.call(
          'createRepository',
          { ...scopeOf(target), objectFormat },
          { signal },
        );
        print(`Created ${url}`);
      }),
    );

  repo
    .command('list')
    .description('list the repositories that you may read')
    .argument('<url>', 'of the cluster, or of a team such as https://HOST/TEAM')
    .option('--json', 'print JSON')
    .action((url: string, { json }: { json?: boolean }) =>
      withAgent(async (client, signal) => {
        const { repositories } = await client.call('listRepositories', { url }, { signal });
        if (json) return printJson({ repositories });
        if (repositories.length === 0) print('There is no repository here that you may read.');
        for (const each of repositories) print(`${each.url}  ${size(each.bytes)}`);
      }),
    );

  repo
    .command('rename')
    .description('give a repository another name; the old URL stops working')
    .argument('<url>', "or a remote's name")
    .argument('<name>', 'such as team/name')
    .action((target: string, name: string) =>
      withAgent(async (client, signal) => {
        const { url } = await client.call('renameRepository', { ...scopeOf(target), name }, { signal });
        print(`Renamed. In each clone, run: git remote set-url origin ${url}`);
      }),
    );

  repo
    .command('delete')
    .description('delete a repository, with its ref history')
    .argument('<url>')
    .option('--yes', 'confirm it')
    .action((url: string, { yes }: { yes?: boolean }) => {
      if (!yes)
        throw new DhtError(
          'confirmation-required',
          'this deletes the repository for everyone, and no command undoes it; add --yes',
        );
      return withAgent(async (client, signal) =>
        print(`Deleted ${(await client.call('deleteRepository', { url }, { signal })).url}`),
      );
    });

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

  const changes = [
    [
      'protect',
      'add',
      '[pattern...]',
      'forbid force pushes to refs and their deletion, or list the protected ones',
    ],
    ['unprotect', 'remove', '<pattern...>', 'lift a protection'],
  ];
  for (const [name, change, argument, description] of changes) {
    repo
      .command(name)
      .description(description)
      .argument('<url>', "or a remote's name")
      .argument(argument, 'such as main, "release/*" or "refs/tags/*"')
      .action((target: string, given: string[]) =>
        withAgent(async (client, signal) => {
          const { patterns } = await client.call(
            'protectRefs',
            { ...scopeOf(target), [change]: given },
            { signal },
          );
          print(...(patterns.length > 0 ? patterns : ['No ref is protected.']));
        }),
      );
  }
}
