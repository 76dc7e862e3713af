// The subcommands of `git dht repo`, which administer a repository in the cluster.
import { InvalidArgumentError, type Command } from 'commander';
import { existsSync } from 'node:fs';
import { resolve } from 'node:path';
import { text } from 'node:stream/consumers';
import { DhtError, hasReason } from '../../shared/errors.ts';
import { count, size } from '../../shared/format.ts';
import { parseGitUrl, parseHttpUrl } from '../../shared/protocol/git-url.ts';
import { BITBUCKET_USERS, needsUserName, withPassword } from '../commands/sign-in.ts';
import type { callClusterNow } from './cluster-call.ts';
import { fail, print, printJson } from './output.ts';
import { repositoryPackLines } from './packs.ts';
import { addPushRules } from './push-rules.ts';
import { addRegions } from './regions.ts';
import { scopeOf, TARGET_HELP } from './session.ts';
import { addWebhooks } from './webhooks.ts';

type GcFlags = { purgeHistory?: string[]; yes?: boolean };

const needsConfirmation = (risk: string): DhtError =>
  new DhtError('confirmation-required', `${risk}; add --yes`);

/** Administration needs no agent. Its code is loaded late, so that the other commands start sooner. */
const callCluster: typeof callClusterNow = async (...args) =>
  (await import('./cluster-call.ts')).callClusterNow(...args);

export function addRepo(program: Command): void {
  const repo = program.command('repo').description('administer a repository in the cluster');
  addCatalog(repo);
  addPushRules(repo, callCluster);
  addAccept(repo);
  addMirror(repo);
  addWebhooks(repo, callCluster);
  addRegions(repo, callCluster);
  addMaintenance(repo);
}

/** Adds the subcommands that manage which repositories exist, their HEAD and their protected refs. */
function addCatalog(repo: Command): void {
  repo
    .command('create')
    .description('create an empty repository; a first push also creates one')
    .argument('<url>')
    .option('--object-format <hash>', 'sha1 or sha256', 'sha1')
    .action(async (target: string, { objectFormat }: { objectFormat: string }) => {
      const { url } = await callCluster('createRepository', { ...scopeOf(target), objectFormat });
      print(`Created ${url}`);
    });

  repo
    .command('list')
    .description('list the repositories that you may read')
    .argument('<url>', 'the URL of the cluster, or of a team such as https://HOST/TEAM')
    .option('--json', 'print JSON')
    .action(async (url: string, { json }: { json?: boolean }) => {
      const { repositories } = await callCluster('listRepositories', { url });
      if (json) return printJson({ repositories });
      if (repositories.length === 0) print('There is no repository here that you may read.');
      for (const each of repositories)
        print(`${each.url}  ${each.problem ? `unreadable: ${each.problem}` : size(each.bytes)}`);
    });

  repo
    .command('rename')
    .description('give a repository another name; the old URL leads to it until that name is used again')
    .argument('<url>', TARGET_HELP)
    .argument('<name>', 'the new name, such as team/name')
    .action(async (target: string, name: string) => {
      const { url } = await callCluster('renameRepository', { ...scopeOf(target), name });
      print(`Renamed to ${url}. The old URL leads there until its name is used again.`);
    });

  repo
    .command('delete')
    .description('delete a repository, with its ref history')
    .argument('<url>')
    .option('--yes', 'confirm the deletion')
    .action(async (url: string, { yes }: { yes?: boolean }) => {
      if (!yes) throw needsConfirmation('this deletes the repository for everyone, and no command undoes it');
      print(`Deleted ${(await callCluster('deleteRepository', { url })).url}`);
    });

  repo
    .command('set-head')
    .description('choose the branch that a clone checks out')
    .argument('<url>', TARGET_HELP)
    .argument('<branch>')
    .option('--unborn', 'allow a branch that does not exist yet, although others do')
    .action(async (target: string, branch: string, { unborn }: { unborn?: boolean }) => {
      const { head } = await callCluster('setHead', { ...scopeOf(target), branch, unborn });
      print(`HEAD now points at ${head}.`);
    });

  const changes = [
    ['protect', 'add', '[pattern...]', 'forbid force pushes and deletions, or list the protected refs'],
    ['unprotect', 'remove', '<pattern...>', 'remove the protection of refs'],
  ];
  for (const [name, change, argument, description] of changes) {
    repo
      .command(name)
      .description(description)
      .argument('<url>', TARGET_HELP)
      .argument(argument, 'such as main, "release/*" or "refs/tags/*"')
      .action(async (target: string, given: string[]) => {
        const { patterns } = await callCluster('protectRefs', { ...scopeOf(target), [change]: given });
        print(...(patterns.length > 0 ? patterns : ['No ref is protected.']));
      });
  }
}

function addAccept(repo: Command): void {
  repo
    .command('accept')
    .description('let pushes and syncs bring old objects that are refused as unsafe, or list those')
    .argument('<url>', TARGET_HELP)
    .argument('[id...]', 'the full ids, as the refusal names them')
    .option('--remove', 'refuse these objects again, unless they are stored by now')
    .action(async (target: string, given: string[], { remove }: { remove?: boolean }) => {
      const { ids } = await callCluster('acceptObjects', {
        ...scopeOf(target),
        [remove ? 'remove' : 'add']: given,
      });
      print(...(ids.length > 0 ? ids : ['No object is exempt from the checks.']));
    });
}

interface MirrorFlags {
  user?: string;
  interval?: number;
  passwordStdin?: boolean;
  stop?: boolean;
  withoutLfs?: boolean;
}

function addMirror(repo: Command): void {
  repo
    .command('mirror')
    .description('make a repository follow another host, and wait for the first sync')
    .argument('<url>', "the mirror's URL in the cluster")
    .argument('[upstream]', 'an HTTPS or SSH URL, which the node must be able to read')
    .option('--interval <seconds>', 'the time between polls; 60 by default', parseSeconds)
    .option('--password-stdin', "read the upstream's password or token from standard input")
    .option('--user <name>', "the user name that goes with it, if the upstream's URL has none")
    .option('--stop', 'download the LFS objects, stop following, and host the repository from now on')
    .option('--without-lfs', 'with --stop, give up the LFS objects that the mirror lacks')
    .action(mirror);
}

async function mirror(target: string, given: string | undefined, flags: MirrorFlags): Promise<void> {
  if (Boolean(given) === Boolean(flags.stop))
    throw new DhtError('invalid-argument', "give either the upstream's URL or --stop");
  const scope = scopeOf(target);
  const { withoutLfs } = flags;
  if (withoutLfs && given) throw new DhtError('invalid-argument', '--without-lfs needs --stop');
  if (!given) {
    const { url } = await callCluster('stopMirror', { ...scope, withoutLfs });
    return print(`${url} is no longer a mirror, and takes pushes.`);
  }
  let upstream = existsSync(given) ? resolve(given) : given;
  if (flags.passwordStdin) upstream = await withPipedPassword(given, flags.user);
  else if (flags.user !== undefined) throw new DhtError('invalid-argument', '--user needs --password-stdin');
  const intervalSeconds = flags.interval;
  const params = { ...scope, upstream, intervalSeconds, allowRefused: true };
  const made = await callCluster('mirrorRepository', params).catch((error: unknown) => {
    const guessedUser = flags.passwordStdin && flags.user === undefined && !new URL(given).username;
    if (!guessedUser || !hasReason(error, 'upstream-authentication-failed')) throw error;
    const failure = DhtError.from(error);
    throw failure.withMessage(
      `${failure.message}\nthe user name was "git"; if the host checks that, give --user`,
    );
  });
  print(
    `${made.url} mirrors ${made.upstream}, and polls it every ${count(made.intervalSeconds, 'second')}.`,
    `In each clone, run: git dht register --via ${made.url}`,
    'To sync it right after each push, add a webhook for pushes at the upstream:',
    `  URL:    ${made.webhook.url}`,
    `  Secret: ${made.webhook.secret}`,
  );
  if (made.refused) fail(`${made.refused}\nthe other refs follow`);
}

async function withPipedPassword(upstream: string, user: string | undefined): Promise<string> {
  const problem = '--password-stdin needs an HTTPS URL; over SSH the node uses its own key';
  if (parseGitUrl(upstream).transport !== 'http' || !parseHttpUrl(upstream))
    throw new DhtError('invalid-argument', problem);
  if (user === undefined && needsUserName(upstream))
    throw new DhtError('invalid-argument', `give --user: ${BITBUCKET_USERS}`);
  const password = (await text(process.stdin)).trim();
  if (!password) throw new DhtError('invalid-argument', 'standard input has no password; pipe it in');
  return withPassword(upstream, password, user);
}

function parseSeconds(given: string): number {
  if (/^[1-9]\d{0,4}$/.test(given) && Number(given) <= 86_400) return Number(given);
  throw new InvalidArgumentError('Use a whole number of seconds, from 1 to 86400.');
}

/** Adds the subcommands that start a maintenance job now, which the nodes would otherwise schedule themselves. */
function addMaintenance(repo: Command): void {
  repo
    .command('repack')
    .description('build a new cached pack with bitmaps, and wait for it')
    .argument('<url>', TARGET_HELP)
    .option('--progress', 'show progress even without a terminal')
    .action(async (target: string, { progress }: { progress?: boolean }) => {
      const packs = await callCluster('repack', scopeOf(target), progress);
      print(...repositoryPackLines(packs));
    });

  repo
    .command('gc')
    .description('delete what no ref and no retained history reaches, and wait for the result')
    .argument('<url>', TARGET_HELP)
    .option('--purge-history <ref...>', 'first forget all old values of these refs, such as main or "refs/*"')
    .option('--yes', 'confirm the purge')
    .action(async (target: string, { purgeHistory: purge, yes }: GcFlags) => {
      if (purge && !yes)
        throw needsConfirmation('after a purge the old values of those refs cannot be restored');
      const { updates, objects, blobs, bytes, warning } = await callCluster('gc', {
        ...scopeOf(target),
        purge,
      });
      print(`Forgot ${count(updates, 'ref update')} and dropped ${count(objects, 'object')}.`);
      print(`Deleted ${count(blobs, 'stored file')}, ${size(bytes)}.`);
      if (warning) fail(`the purged data may still be stored: ${warning}`);
    });

  repo
    .command('scrub')
    .description('verify every stored file and every link between objects, and wait for the result')
    .argument('<url>', TARGET_HELP)
    .action(async (target: string) => {
      const { blobs, bytes, problemCount, problems } = await callCluster('scrub', scopeOf(target));
      if (problemCount === 0) return print(`No damage in ${count(blobs, 'stored file')}, ${size(bytes)}.`);
      print(...problems);
      const message = `the scrub found ${count(problemCount, 'problem')}; the node's log has them all`;
      throw new DhtError('scrub-found-damage', message, { problemCount });
    });
}
