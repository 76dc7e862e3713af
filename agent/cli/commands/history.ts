import type { Command } from 'commander';
import { OBSERVED_NOTE, shortRef } from '../../commands/status-text.ts';
import type { RefUpdateRecord } from '../../client/history-api.ts';
import { positiveNumber } from '../arguments.ts';
import { note, print, printJson } from '../output.ts';
import { repositoryPath, withAgent } from '../session.ts';

interface Flags {
  json?: boolean;
  remote?: string;
  search?: string;
  limit: number;
  page?: string;
}

export function addHistory(program: Command): void {
  program
    .command('history')
    .description("show the remote's ref updates, newest first")
    .argument('[ref]', 'a branch, tag or full ref name, even of a deleted ref; by default all')
    .option('-n, --limit <count>', 'updates on a page, at most 1000', positiveNumber, 30)
    .option('--page <token>', 'continue where an earlier page ended')
    .option('--search <text>', 'only refs whose names contain the text')
    .option('--remote <name>', 'the remote to ask; by default origin')
    .option('--json', 'print JSON')
    .action((ref: string | undefined, { json, ...flags }: Flags) =>
      withAgent(async (client, signal) => {
        const page = await client.call('history', { path: repositoryPath(), ref, ...flags }, { signal });
        if (json) return printJson(page);
        print(...(page.updates.length > 0 ? table(page.updates) : ['No ref update matches.']));
        if (page.observed) note(OBSERVED_NOTE);
        if (page.nextPage) note(`For older updates, add: --page ${page.nextPage}`);
      }),
    );
}

function table(updates: RefUpdateRecord[]): string[] {
  const rows = updates.map((update) => [
    String(update.version),
    localTime(update.at),
    shortRef(update.ref),
    change(update),
    update.who.name || '-',
    ['push', 'observed'].includes(update.action) ? update.subject : `(${update.action}) ${update.subject}`,
  ]);
  rows.unshift(['VERSION', 'TIME', 'REF', 'CHANGE', 'BY', 'SUBJECT']);
  const widths = rows[0].map((_, column) => Math.max(...rows.map((row) => row[column].length)));
  return rows.map((row) =>
    row
      .map((cell, column) => cell.padEnd(widths[column]))
      .join('  ')
      .trimEnd(),
  );
}

function change({ kind, oldId = '', newId = '' }: RefUpdateRecord): string {
  const [from, to] = [oldId.slice(0, 8), newId.slice(0, 8)];
  return {
    created: `new at ${to}`,
    advanced: `${from}..${to}`,
    forced: `${from}...${to} FORCED`,
    deleted: `${from} DELETED`,
  }[kind];
}

function localTime(time: number): string {
  return new Date(time - new Date(time).getTimezoneOffset() * 60_000)
    .toISOString()
    .slice(0, 19)
    .replace('T', ' ');
}
