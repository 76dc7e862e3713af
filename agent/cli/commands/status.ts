import type { Command } from 'commander';
import { once } from 'node:events';
import { DhtError } from '../../../shared/errors.ts';
import type { AgentClient } from '../../client/agent-client.ts';
import type { RepositoryStatus } from '../../client/api.ts';
import { print, printJson } from '../output.ts';
import { prefetchLines, repositoryLines, stateLine } from '../report.ts';
import { withAgent } from '../session.ts';

export function addStatus(program: Command): void {
  program
    .command('status')
    .description('show the registered repositories and their remotes')
    .option('--json', 'print JSON; with --watch, one line for each event')
    .option('--watch', 'go on to show each prefetch and change of state')
    .action(({ json = false, watch }: { json?: boolean; watch?: boolean }) =>
      withAgent(async (client, signal) => {
        if (!watch) return printStatus(await client.call('status', {}), json);
        const interrupted = once(signal, 'abort');
        await printEvents(client, json);
        await Promise.race([interrupted, client.closed]);
        if (!signal.aborted) throw new DhtError('agent-not-running', 'the agent has stopped');
      }),
    );
}

function printStatus(status: { repositories: RepositoryStatus[] }, json: boolean): void {
  if (json) printJson(status);
  else if (status.repositories.length > 0) print(...status.repositories.flatMap(repositoryLines));
  else print('No repository is registered. Run "git dht register" in one, or "git dht clone URL".');
}

async function printEvents(client: AgentClient, json: boolean): Promise<void> {
  const known = new Map<string, RepositoryStatus>();
  client.onEvent((event) => {
    if (json) return printJson(event);
    if (event.type === 'status') {
      const before = known.get(event.repository.gitDir);
      known.set(event.repository.gitDir, event.repository);
      if (!before || stateLine(before) !== stateLine(event.repository)) print(stateLine(event.repository));
      return;
    }
    if (!('gitDir' in event)) return;
    const path = known.get(event.gitDir)?.path ?? event.gitDir;
    if (event.type === 'prefetched') print(...prefetchLines(event, `${path} ${event.remote}`));
    if (event.type === 'unregistered' && known.delete(event.gitDir)) print(`${path}: unregistered`);
  });
  const status = await client.call('subscribe', {});
  for (const repository of status.repositories) known.set(repository.gitDir, repository);
  printStatus(status, json);
}
