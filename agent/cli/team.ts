// The commands incoming and conflicts.
import type { Command } from 'commander';
import { resolve } from 'node:path';
import { ignoring } from '../../shared/errors.ts';
import { ago, count } from '../../shared/format.ts';
import type { BranchForecast, Forecast, Incoming } from '../client/team-api.ts';
import { conflictPlace, rewriteSummary, whoAndWhen } from '../commands/team-text.ts';
import { staleWarning } from '../client/api.ts';
import { warningText } from '../commands/status-text.ts';
import { columns, note, print, printJson } from './output.ts';
import { callAgent, withAgent } from './session.ts';

const ALL_BRANCHES = 1_000_000;
const MAX_NAMED_FILES = 5;

/** Git runs a command in the current folder, and sets GIT_WORK_TREE if the user has named another work tree. */
function worktreePath(): string {
  return resolve(process.env.GIT_WORK_TREE ?? '.');
}

function incomingTable({ branches }: Incoming): string[] {
  const rows = branches.map(({ name, role, commits, tip }) => [
    role === 'topic' ? name : `${name} (${role})`,
    String(commits),
    tip.author,
    ago(tip.at),
    tip.subject,
  ]);
  return columns([['BRANCH', 'COMMITS', 'BY', 'WHEN', 'SUBJECT'], ...rows]);
}

function branchLines(
  { name, conflicts, overlaps, problem }: BranchForecast,
  withOverlaps: boolean,
): string[] {
  const rows = [
    ...conflicts.map((conflict) => {
      const commit = conflict.regions.at(0)?.commit ?? conflict.commit;
      return ['  conflict', conflict.file, `${conflictPlace(conflict)} (${whoAndWhen(commit)})`];
    }),
    ...(withOverlaps || problem
      ? overlaps.map((file) => [problem ? '  unknown' : '  overlap', file, problem ?? ''])
      : []),
  ];
  return rows.length > 0 ? [name, ...columns(rows)] : [];
}

function printForecast({ suspended, compared, branches, skipped }: Forecast, withOverlaps: boolean): void {
  if (suspended) return print(`A ${suspended} is in progress. Finish or abort it, then ask again.`);
  print(...branches.flatMap((branch) => branchLines(branch, withOverlaps)));
  if (!branches.some(({ conflicts, problem }) => conflicts.length > 0 || problem))
    print(
      compared > 0
        ? `No conflict with ${count(compared, 'active branch', 'active branches')}.`
        : 'No active branch has commits that you lack.',
    );
  if (skipped.length === 0) return;
  const names =
    skipped.slice(0, MAX_NAMED_FILES).join(', ') + (skipped.length > MAX_NAMED_FILES ? ', ...' : '');
  note(
    `The uncommitted changes of ${count(skipped.length, 'file')} were left out, for a filter, size or number: ${names}`,
  );
}

/** Both commands judge by the prefetched refs, which a stale replica has left behind. */
async function warnIfStale(): Promise<void> {
  const status = await callAgent('status', { path: worktreePath() }).catch(ignoring('NOT_FOUND'));
  for (const { name, warnings } of status?.repositories[0].remotes ?? []) {
    const stale = staleWarning(warnings);
    if (stale) note(`warning: ${name}: ${warningText(stale)}`);
  }
}

export function addTeamCommands(program: Command): void {
  program
    .command('incoming')
    .description('list what teammates have pushed and the current branch lacks')
    .option('--all', 'also list the branches that have not changed lately')
    .option('--json', 'print JSON')
    .action(({ all, json }: { all?: boolean; json?: boolean }) =>
      withAgent(async (client, signal) => {
        const path = worktreePath();
        const incoming = await client.call('incoming', { path, all, limit: ALL_BRANCHES }, { signal });
        await warnIfStale();
        if (json) return printJson(incoming);
        const { branch = 'HEAD', forced, stale } = incoming;
        print(
          ...(incoming.total > 0
            ? incomingTable(incoming)
            : [`${branch} lacks nothing that was pushed lately.`]),
        );
        if (forced?.oldId && forced.newId) {
          const { name, oldId, newId, at } = forced;
          const rewrite = await client.call('rangeDiff', { path, name, oldId, newId }, { signal });
          print(
            `${name} was force-pushed ${ago(at)}: ${rewriteSummary(rewrite)}. Its old tip is ${oldId.slice(0, 8)}.`,
          );
        }
        if (stale > 0) note(`For ${count(stale, 'older branch', 'older branches')}, add: --all`);
      }),
    );

  program
    .command('conflicts')
    .description('list each branch and file that would conflict with your work, committed or not')
    .option('--overlaps', 'also list the files that both sides change, and that merge')
    .option('--exit-code', 'exit with 1 if there is a conflict')
    .option('--json', 'print JSON')
    .action(
      async ({
        overlaps = false,
        exitCode,
        json,
      }: Partial<Record<'overlaps' | 'exitCode' | 'json', boolean>>) => {
        const forecast = await callAgent('conflicts', { path: worktreePath() });
        await warnIfStale();
        const isShown = ({ conflicts, problem }: BranchForecast): boolean =>
          overlaps || conflicts.length > 0 || Boolean(problem);
        if (json) printJson({ ...forecast, branches: forecast.branches.filter(isShown) });
        else printForecast(forecast, overlaps);
        if (exitCode && forecast.branches.some(({ conflicts }) => conflicts.length > 0)) process.exitCode = 1;
      },
    );
}
