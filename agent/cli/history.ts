// The commands history and restore.
import { InvalidArgumentError, type Command } from 'commander';
import { DhtError } from '../../shared/errors.ts';
import type { RefUpdateRecord, RestorePlan } from '../client/history-api.ts';
import { OBSERVED_NOTE, shortRef } from '../commands/status-text.ts';
import { columns, note, print, printJson } from './output.ts';
import { callAgent, repositoryPath, withAgent } from './session.ts';

interface HistoryFlags {
  json?: boolean;
  remote?: string;
  search?: string;
  limit: number;
  page?: string;
}

interface RestoreFlags {
  remote?: string;
  expect?: string;
  dryRun?: boolean;
}

export function addHistoryCommands(program: Command): void {
  program
    .command('history')
    .description("show the remote's ref updates, newest first")
    .argument('[ref]', 'a branch, tag or full ref name, even of a deleted ref; by default all')
    .option('-n, --limit <count>', 'how many updates a page shows, at most 1000', positiveNumber, 30)
    .option('--page <token>', 'continue where an earlier page ended')
    .option('--search <text>', 'show only refs whose names contain the text')
    .option('--remote <name>', 'the remote to ask; by default origin')
    .option('--json', 'print JSON')
    .action(async (ref: string | undefined, { json, ...flags }: HistoryFlags) => {
      const page = await callAgent('history', { path: repositoryPath(), ref, ...flags });
      if (json) return printJson(page);
      print(...(page.updates.length > 0 ? updateTable(page.updates) : ['No ref update matches.']));
      if (page.observed) note(OBSERVED_NOTE);
      if (page.nextPage) note(`For older updates, add: --page ${page.nextPage}`);
    });

  program
    .command('restore')
    .description('give a ref in the cluster the value that it had at a version')
    .argument('<ref>', 'a branch, tag or full ref name, even of a deleted ref')
    .argument(
      '<version>',
      'a version from "git dht history"; that of a deletion means the value before it',
      positiveNumber,
    )
    .option('--expect <id>', 'restore only if the ref is at this id, which may be abbreviated')
    .option('-n, --dry-run', 'show what would change')
    .option('--remote <name>', 'the remote to change; by default origin')
    .action((name: string, version: number, { remote, expect, dryRun }: RestoreFlags) =>
      withAgent(async (client, signal) => {
        const params = { path: repositoryPath(), remote, ref: name, version };
        const { ref, current, restored } = await client.call('planRestore', params, { signal });
        if (expect !== undefined && !(expect.length >= 4 && current?.id.startsWith(expect.toLowerCase()))) {
          const state = current ? `is at ${current.id}` : 'does not exist';
          const message = `${ref} ${state}, not at "${expect}"; see "git dht history" for who moved it`;
          throw new DhtError('ref-update-refused', message, { ref, expected: expect });
        }
        const target = summary(restored);
        if (current?.id === restored.id) return print(`${ref} is already at ${target}`);
        if (!dryRun) await client.call('restore', { ...params, ref, expectedId: current?.id }, { signal });
        print(`${dryRun ? 'Would restore' : 'Restored'} ${ref} to ${target}`);
        if (current) print(`Version ${current.version} keeps its other value, ${summary(current)}`);
      }),
    );
}

const summary = ({ id, subject }: RestorePlan['restored']): string => `${id.slice(0, 8)} ${subject}`;

function updateTable(updates: RefUpdateRecord[]): string[] {
  const rows = updates.map((update) => [
    String(update.version),
    localTime(update.at),
    shortRef(update.ref),
    describeChange(update),
    update.who.name || '-',
    ['push', 'observed'].includes(update.action) ? update.subject : `(${update.action}) ${update.subject}`,
  ]);
  return columns([['VERSION', 'TIME', 'REF', 'CHANGE', 'BY', 'SUBJECT'], ...rows]);
}

function describeChange({ kind, oldId = '', newId = '' }: RefUpdateRecord): string {
  const [from, to] = [oldId.slice(0, 8), newId.slice(0, 8)];
  return {
    created: `new at ${to}`,
    advanced: `${from}..${to}`,
    forced: `${from}...${to} FORCED`,
    deleted: `${from} DELETED`,
  }[kind];
}

function localTime(time: number): string {
  const shifted = new Date(time - new Date(time).getTimezoneOffset() * 60_000);
  return shifted.toISOString().slice(0, 19).replace('T', ' ');
}

function positiveNumber(text: string): number {
  if (/^[1-9]\d{0,8}$/.test(text)) return Number(text);
  throw new InvalidArgumentError('Give a whole number, 1 or more.');
}
