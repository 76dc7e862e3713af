import type { Command } from 'commander';
import { createRequire } from 'node:module';
import { ago } from '../../shared/format.ts';
import { AgentClient } from '../client/agent-client.ts';
import type { AgentInfo } from '../client/api.ts';
import { disableAtLogin, enableAtLogin } from '../commands/autostart/install.ts';
import { print, printJson } from './output.ts';
import { DAEMON_PATH, withAgent } from './session.ts';

const NOT_RUNNING = 'The agent is not running.';

function printInfo({ pid, version, startedAt, log, stopsWithEditor }: AgentInfo): void {
  print(`The agent is running: pid ${pid}, version ${version}, started ${ago(startedAt)}.`, `Log: ${log}`);
  if (stopsWithEditor) print('The editor has started it, and it stops when the editor closes.');
}

export function addAgent(program: Command): void {
  const agent = program.command('agent').description('start, stop or inspect the background agent');

  agent
    .command('start')
    .description('start the agent unless it is running')
    .action(() =>
      withAgent(async (client) => printInfo(await client.call('info', {})), { deliberate: true, keep: true }),
    );

  agent
    .command('enable')
    .description('start the agent now and at each login')
    .action(async () => {
      print(`The agent will start at login: ${enableAtLogin(DAEMON_PATH)}`);
      printInfo(await withAgent((client) => client.call('info', {}), { keep: true }));
    });

  agent
    .command('disable')
    .description('stop starting the agent at login')
    .action(() =>
      print(`The agent ${disableAtLogin(DAEMON_PATH) ? 'will no longer' : 'was not set to'} start at login.`),
    );

  agent
    .command('stop')
    .description('stop the agent and wait until it has exited')
    .action(async () => {
      const client = await AgentClient.join();
      await client?.stopAgent();
      print(client ? 'The agent has stopped.' : NOT_RUNNING);
    });

  agent
    .command('status')
    .description('say whether the agent is running, and exit with 1 if not')
    .option('--json', 'print JSON')
    .action(async ({ json }: { json?: boolean }) => {
      const client = await AgentClient.join();
      const info = await client?.call('info', {}).finally(() => client.close());
      if (json) printJson({ running: Boolean(info), ...info });
      else if (info) printInfo(info);
      else print(NOT_RUNNING);
      if (!info) process.exitCode = 1;
    });

  agent
    .command('run')
    .description('run the agent in the foreground, as under a service manager')
    .action(async () => {
      // If the editor's agent holds the home, this one cannot start, so that one must stay.
      (await AgentClient.join({ keep: true }))?.close();
      createRequire(DAEMON_PATH)(DAEMON_PATH);
    });
}
