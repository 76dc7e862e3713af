// The commands clone, push and explain.
import type { Command } from 'commander';
import { join } from 'node:path';
import { DhtError } from '../../shared/errors.ts';
import { ago, size } from '../../shared/format.ts';
import { AgentClient } from '../client/agent-client.ts';
import type { ExchangeReport } from '../client/explain-api.ts';
import { parseCloneArguments } from '../commands/clone-arguments.ts';
import { mirrorNote, requestSeed, runClone } from '../commands/clone.ts';
import {
  exchangeFacts,
  exchangeTitle,
  NEGOTIATED_BY_GIT,
  NO_EXCHANGE,
  roundTripsNote,
} from '../commands/explain-text.ts';
import { runPush } from '../commands/push.ts';
import { warningText } from '../commands/status-text.ts';
import { note, print, printJson, withProgress } from './output.ts';
import { useCaches } from './prefetch.ts';
import { callAgent, DAEMON_PATH, interruptible, repositoryPath } from './session.ts';

export function addClone(program: Command): void {
  program
    .command('clone')
    .description('run git clone, from the cached pack where it can, and register the clone')
    .argument('<url>')
    .argument('[folder]')
    .option('--bare', 'make a bare repository')
    .option('-q, --quiet', 'print only warnings and errors')
    .option('--progress', 'show progress even without a terminal')
    .option(
      '--verify <when>',
      "first (the default), or later: trust the node's index until git has checked it",
    )
    .allowUnknownOption()
    .allowExcessArguments()
    .addHelpText('after', '\nEvery other option of git clone works too.')
    .action(() => interruptible((signal) => clone(typedArguments('clone'), signal)));
}

async function clone(args: string[], signal: AbortSignal): Promise<void> {
  const parsed = parseCloneArguments(args);
  const warn = (message: string): void => note(`warning: ${message}`);
  const client = await AgentClient.startOrJoin({ daemonPath: DAEMON_PATH, signal }).catch(
    (error: unknown) => {
      signal.throwIfAborted();
      warn(`the clone will not be prefetched, because ${DhtError.from(error).message}`);
      return undefined;
    },
  );
  try {
    const showsProgress = parsed.progress ?? (!parsed.quiet && process.stderr.isTTY);
    const seed =
      client &&
      (await withProgress(
        (onProgress) => requestSeed(client, parsed, { signal, onProgress }),
        showsProgress,
      ));
    // Otherwise git itself asks the host, which then warns.
    if (seed?.stale && seed.hostIsDown) warn(warningText(seed.stale));
    const { status, result } = await runClone(client, parsed, seed, {
      signal,
      terminal: true,
      onWarning: warn,
    });
    const mirror = result?.mirror;
    if (mirror) note(mirror.remote ? mirrorNote(mirror) : `warning: ${mirrorNote(mirror)}`);
    if (client && result && !signal.aborted) await useCaches(client, result.gitDir, signal, parsed.quiet);
    if (result?.unverified && !parsed.quiet)
      note('Git is verifying the whole history in the background; see "git dht status".');
    process.exitCode = status;
  } finally {
    client?.close();
  }
}

/** The arguments of a command as they were typed, because parsing would drop a "--". */
function typedArguments(command: string): string[] {
  return process.argv.slice(process.argv.indexOf(command, 2) + 1);
}

export function addPush(program: Command): void {
  program
    .command('push')
    .description('run git push through the agent; every option of git push works')
    .usage('[git push options] [remote] [refspec...]')
    .allowUnknownOption()
    .allowExcessArguments()
    .action(async () => {
      const args = typedArguments('push');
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
  const title = `${exchangeTitle(exchange)}, ${ago(at)}, in ${milliseconds} ms`;
  if (exchange.negotiatedByGit)
    return [title, `  Objects  ${objects}`, `  Stored   ${size(bytesReceived)}`, NEGOTIATED_BY_GIT];
  const facts = [
    ['Round trips', `${roundTrips} ${roundTripsNote(exchange)}`.trim()],
    ['Objects', String(objects)],
    ['Bytes', `${size(bytesSent)} sent, ${size(bytesReceived)} received`],
    ...exchangeFacts(exchange),
  ];
  const width = Math.max(...facts.map(([label]) => label.length));
  return [title, ...facts.map(([label, text]) => `  ${label.padEnd(width)}  ${text}`)];
}
