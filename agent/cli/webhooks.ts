// The subcommands of `git dht repo hook`, which manage a repository's webhooks.
import type { Command } from 'commander';
import { readFile } from 'node:fs/promises';
import { buffer } from 'node:stream/consumers';
import { DhtError } from '../../shared/errors.ts';
import { ago, count } from '../../shared/format.ts';
import type { Webhook } from '../client/webhooks-api.ts';
import type { callClusterNow } from './cluster-call.ts';
import { columns, print, printJson } from './output.ts';
import { scopeOf, TARGET_HELP } from './session.ts';

const MAX_PENDING_COUNTED = 1000;

interface AddFlags {
  secretFile?: string;
  secretStdin?: boolean;
  json?: boolean;
}

export function addWebhooks(repo: Command, callCluster: typeof callClusterNow): void {
  const hook = repo.command('hook').description("manage the webhooks that tell CI of a repository's pushes");
  hook
    .command('add')
    .description('post each later update of a ref to an endpoint; for a hook that exists, retry now')
    .argument('<url>', TARGET_HELP)
    .argument('<endpoint>', 'an HTTP or HTTPS URL, or the id of a hook that exists')
    .option('--secret-file <file>', 'sign with the secret in this file; by default the node makes one')
    .option('--secret-stdin', 'read the secret from standard input')
    .option('--json', 'print JSON')
    .action(async (target: string, endpoint: string, flags: AddFlags) => {
      const secret = await readSecret(flags);
      const added = await callCluster('addWebhook', { ...scopeOf(target), endpoint, secret });
      if (flags.json) return printJson(added);
      const { id, endpoint: shown } = added.hook;
      if (added.created)
        print(`Added hook ${id}. Each later update of a ref in ${added.url} goes to ${shown}`);
      else
        print(
          `Hook ${id} exists already, and ${secret ? 'has the new' : 'keeps its'} secret. Updates that wait are retried now.`,
        );
      if (added.secret)
        print('Give the receiver this secret, which is shown only now:', `  Secret: ${added.secret}`);
    });

  hook
    .command('list')
    .description('list the hooks, with their last deliveries and errors')
    .argument('<url>', TARGET_HELP)
    .option('--json', 'print JSON')
    .action(async (target: string, { json }: { json?: boolean }) => {
      const listed = await callCluster('listWebhooks', scopeOf(target));
      if (json) return printJson(listed);
      print(
        ...(listed.hooks.length > 0 ? listed.hooks.flatMap(hookLines) : [`${listed.url} has no webhook.`]),
      );
    });

  hook
    .command('remove')
    .description('remove a hook, and drop the updates that it has not delivered')
    .argument('<url>', TARGET_HELP)
    .argument('[endpoint]', "the hook's endpoint or id")
    .option('--all', 'remove all hooks of the repository')
    .action(async (target: string, endpoint: string | undefined, { all }: { all?: boolean }) => {
      if ((endpoint === undefined) === !all)
        throw new DhtError('invalid-argument', "give either a hook's endpoint or id, or --all");
      const { url, removed } = await callCluster('removeWebhook', { ...scopeOf(target), endpoint, all });
      print(...removed.map((each) => `Removed hook ${each.id} for ${each.endpoint}`));
      if (all) print(`${url} has no webhook now.`);
    });
}

async function readSecret({ secretFile, secretStdin }: AddFlags): Promise<string | undefined> {
  if (secretFile === undefined && !secretStdin) return undefined;
  if (secretFile !== undefined && secretStdin)
    throw new DhtError('invalid-argument', 'give either --secret-file or --secret-stdin');
  const source = secretFile ?? 'standard input';
  const bytes = await (secretFile === undefined ? buffer(process.stdin) : readFile(secretFile)).catch(
    (cause: unknown) => {
      throw new DhtError('invalid-argument', `cannot read the secret (${DhtError.from(cause).message})`, {
        cause,
      });
    },
  );
  // This also drops the byte order mark that some editors write.
  const secret = bytes.toString().trim();
  if (/^[^\p{Cc}\ufffd]+$/u.test(secret)) return secret;
  throw new DhtError('invalid-argument', `${source} must hold the secret as its only line, in UTF-8`);
}

function hookLines({ id, endpoint, pending, failures, retryAt = 0, attempts, gaps }: Webhook): string[] {
  const waiting = `${pending >= MAX_PENDING_COUNTED ? 'at least ' : ''}${count(pending, 'update')} waiting`;
  const seconds = Math.ceil((retryAt - Date.now()) / 1000);
  const retry =
    seconds > 0
      ? `the next is in ${count(seconds, 'second')}, or now with "git dht repo hook add URL ${id}"`
      : 'the next is due';
  const rows = attempts.map(({ time, ref, version, status, milliseconds, error }) => [
    ago(time),
    ref,
    `version ${version}`,
    error ? `failed: ${error}` : `delivered: status ${status} in ${milliseconds} ms`,
  ]);
  const lines = [
    pending > 0 ? waiting : attempts.length > 0 ? 'up to date' : 'no update since it was added',
    ...(failures > 0 ? [`${count(failures, 'attempt')} in a row failed; ${retry}`] : []),
    ...gaps.map(
      ({ time, updates }) =>
        `gap: a purge of history ${ago(time)} dropped or changed ${count(updates, 'undelivered update')}`,
    ),
    ...(rows.length > 0 ? columns(rows) : []),
  ];
  return [`${id}  ${endpoint}`, ...lines.map((line) => `  ${line}`)];
}
