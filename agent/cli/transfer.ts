// The commands clone, push and explain.
import type { Command } from 'commander';
import { join, resolve } from 'node:path';
import { ago, size } from '../../shared/format.ts';
import type { ExchangeReport } from '../client/explain-api.ts';
import { cloneRepository, mirrorNote } from '../commands/clone.ts';
import { exchangeFacts, exchangeTitle, NO_EXCHANGE, roundTripsNote } from '../commands/explain-text.ts';
import { runPush } from '../commands/push.ts';
import { defaultCloneFolder } from '../git/clone-target.ts';
import { note, print, printJson, withProgress } from './output.ts';
import { callAgent, repositoryPath, withAgent } from './session.ts';

interface CloneFlags {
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
    .action((url: string, given: string | undefined, { bare = false, quiet, progress }: CloneFlags) =>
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

export function addPush(program: Command): void {
  program
    .command('push')
    .description('run git push through the agent; every option of git push works')
    .usage('[git push options] [remote] [refspec...]')
    .allowUnknownOption()
    .allowExcessArguments()
    .action(async () => {
      // The arguments are taken as typed, because parsing would drop a "--".
      const args = process.argv.slice(process.argv.indexOf('push', 2) + 1);
      // Ctrl-C reaches git too. This process must outlive git to remove its temporary files.
      process.once('SIGINT', () => {});
      const helperPath = join(__dirname, 'git-remote-dht');
      process.exitCode = (await runPush(args, { cwd: process.cwd(), helperPath, terminal: true })).status;
    });
}

export function addExplain(program: Command): void {
  program
    .command('explain')
    .description("show how this repository's last fetch or push was negotiated")
    .option('--json', 'print JSON, with part of the commit graph')
    .action(async ({ json }: { json?: boolean }) => {
      const explanation = await callAgent('explain', { path: repositoryPath() });
      if (json) printJson(explanation);
      else print(...(explanation.exchange ? exchangeLines(explanation.exchange) : [NO_EXCHANGE]));
    });
}

function exchangeLines(exchange: ExchangeReport): string[] {
  const { at, milliseconds, roundTrips, objects, bytesSent, bytesReceived } = exchange;
  const facts = [
    ['Round trips', `${roundTrips} ${roundTripsNote(exchange)}`.trim()],
    ['Objects', String(objects)],
    ['Bytes', `${size(bytesSent)} sent, ${size(bytesReceived)} received`],
    ...exchangeFacts(exchange),
  ];
  const width = Math.max(...facts.map(([label]) => label.length));
  return [
    `${exchangeTitle(exchange)}, ${ago(at)}, in ${milliseconds} ms`,
    ...facts.map(([label, text]) => `  ${label.padEnd(width)}  ${text}`),
  ];
}
