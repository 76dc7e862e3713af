// The subcommands of `git dht repo` that manage the rules which pushes must pass.
import { InvalidArgumentError, type Command } from 'commander';
import { text } from 'node:stream/consumers';
import { DhtError } from '../../shared/errors.ts';
import { count, size } from '../../shared/format.ts';
import type { PushRules } from '../client/push-rules-api.ts';
import type { callClusterNow } from './cluster-call.ts';
import { columns, note, print, printJson } from './output.ts';
import { scopeOf, TARGET_HELP } from './session.ts';

type CallCluster = typeof callClusterNow;
type JsonFlag = { json?: boolean };

const MAX_TIMEOUT_SECONDS = 300;
const PATTERN_HELP = 'such as main, "release/*" or "refs/tags/*"';

export function addPushRules(repo: Command, callCluster: CallCluster): void {
  addChecks(
    repo.command('check').description('have an HTTP endpoint accept or refuse each push'),
    callCluster,
  );

  repo
    .command('max-file-size')
    .description('refuse pushes that bring a larger file, or show the limit')
    .argument('<url>', TARGET_HELP)
    .argument('[size]', 'such as 500k, 10m or 1g, or "none"', parseSize)
    .option('--json', 'print JSON')
    .action(async (target: string, bytes: number | undefined, { json }: JsonFlag) => {
      const scope = scopeOf(target);
      const { maxFileBytes } = await (bytes === undefined
        ? callCluster('pushRules', scope)
        : callCluster('setMaxFileSize', { ...scope, bytes }));
      if (json) return printJson({ maxFileBytes });
      print(
        maxFileBytes
          ? `A push may bring files of up to ${size(maxFileBytes)}.`
          : 'There is no largest file size.',
      );
    });

  repo
    .command('restrict')
    .description('say who alone may write some refs, or list the restrictions')
    .argument('<url>', TARGET_HELP)
    .argument('[pattern]', PATTERN_HELP)
    .argument('[name...]', 'the names of tokens, SSH keys or CI jobs, in which "*" matches anything')
    .option('--json', 'print JSON')
    .action(async (target: string, pattern: string | undefined, names: string[], { json }: JsonFlag) => {
      const scope = scopeOf(target);
      if (pattern === undefined) return printRestrictions(await callCluster('pushRules', scope), json);
      if (names.length === 0)
        throw new DhtError('invalid-argument', 'after the pattern, give the names that may write those refs');
      printRestrictions(await callCluster('restrictRefs', { ...scope, pattern, names }), json);
    });

  repo
    .command('unrestrict')
    .description('let every writer write these refs again')
    .argument('<url>', TARGET_HELP)
    .argument('<pattern...>', PATTERN_HELP)
    .action(async (target: string, patterns: string[]) =>
      printRestrictions(await callCluster('unrestrictRefs', { ...scopeOf(target), patterns })),
    );
}

function addChecks(check: Command, callCluster: CallCluster): void {
  check
    .command('add')
    .description('ask an endpoint about each push from now on, or change the check that has this endpoint')
    .argument('<url>', TARGET_HELP)
    .argument('<endpoint>', 'an HTTP or HTTPS URL')
    .option(
      '--timeout <seconds>',
      'refuse a push if there is no answer in this time; 30 by default',
      parseTimeout,
    )
    .option('--secret-stdin', 'read the secret that signs the requests from standard input')
    .option('--json', 'print JSON')
    .action(
      async (
        target: string,
        endpoint: string,
        flags: JsonFlag & { timeout?: number; secretStdin?: boolean },
      ) => {
        const given = flags.secretStdin ? (await text(process.stdin)).trim() : undefined;
        if (given === '') throw new DhtError('invalid-argument', 'standard input has no secret; pipe it in');
        const params = { ...scopeOf(target), endpoint, timeoutSeconds: flags.timeout, secret: given };
        const { id, secret, checks } = await callCluster('addPushCheck', params);
        const added = checks.find((each) => each.id === id);
        if (!added)
          throw new DhtError('repository-changed', 'the push check was removed meanwhile; add it again');
        if (flags.json) return printJson({ ...added, secret });
        print(
          `Each push now waits up to ${count(added.timeoutSeconds, 'second')} for ${added.endpoint} (check ${id}).`,
          `The endpoint is told to read the push from ${added.repositoryUrl}`,
        );
        if (secret) print('Requests are signed with this secret, which is not shown again:', `  ${secret}`);
      },
    );

  check
    .command('list')
    .description('list the checks, in the order in which they are asked')
    .argument('<url>', TARGET_HELP)
    .option('--json', 'print JSON')
    .action(async (target: string, { json }: JsonFlag) => {
      const { checks } = await callCluster('pushRules', scopeOf(target));
      if (json) return printJson({ checks });
      if (checks.length === 0) return print('There is no push check.');
      const rows = checks.map(({ id, endpoint, timeoutSeconds, problem }) =>
        problem ? [id, '', `refuses every push: ${problem}`] : [id, `${timeoutSeconds} s`, endpoint],
      );
      print(...columns(rows));
    });

  check
    .command('remove')
    .description('stop asking an endpoint')
    .argument('<url>', TARGET_HELP)
    .argument('<endpoint>', "the endpoint, or the check's id")
    .action(async (target: string, endpoint: string) => {
      const { id } = await callCluster('removePushCheck', { ...scopeOf(target), check: endpoint });
      print(`Removed the push check ${id}.`);
    });
}

function printRestrictions({ restrictions, anonymous }: PushRules, json = false): void {
  if (json) printJson({ restrictions });
  else if (restrictions.length === 0) print('No ref is restricted.');
  else
    print(
      ...columns(
        restrictions.map(({ pattern, names }) => [
          pattern,
          names.map((name) => JSON.stringify(name)).join(' '),
        ]),
      ),
    );
  if (anonymous && restrictions.length > 0)
    note('warning: this cluster has no tokens, so nobody has a name, and nobody can write these refs');
}

/** As in Git's configuration, a unit is a power of 1024. */
function parseSize(given: string): number {
  if (given.toLowerCase() === 'none') return 0;
  const [, amount, unit = ''] = /^(\d+|\d+\.\d+(?= ?[kmg])) ?(?:([kmg])(?:i?b)?|b)?$/i.exec(given) ?? [];
  const bytes = Math.floor(Number(amount) * 1024 ** ['', 'k', 'm', 'g'].indexOf(unit.toLowerCase()));
  if (Number.isSafeInteger(bytes) && bytes > 0) return bytes;
  throw new InvalidArgumentError(
    'Use a size above 0, such as 500k, 10m or 1g, or "none" to remove the limit.',
  );
}

function parseTimeout(given: string): number {
  const seconds = Number(/^([1-9]\d*)s?$/.exec(given)?.[1]);
  if (seconds <= MAX_TIMEOUT_SECONDS) return seconds;
  throw new InvalidArgumentError(`Use a whole number of seconds, from 1 to ${MAX_TIMEOUT_SECONDS}.`);
}
