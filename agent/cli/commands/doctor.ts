import type { Command } from 'commander';
import { DhtError, hasCode } from '../../../shared/errors.ts';
import { AgentClient } from '../../client/agent-client.ts';
import { agentHome, logPath } from '../../client/paths.ts';
import { problem, type Finding } from '../../commands/doctor/finding.ts';
import { checkAgent, checkGit, checkHelper } from '../../commands/doctor/installation.ts';
import { checkRegistration, checkRemote, checkUrl } from '../../commands/doctor/remotes.ts';
import { GitConfig } from '../../git/config.ts';
import { readRemotes, rewriteUrl } from '../../git/remotes.ts';
import { Repository } from '../../git/repository.ts';
import { print, printJson } from '../output.ts';
import { repositoryPath, withAgent } from '../session.ts';

const GREETING_TIMEOUT_MS = 30_000;

/** Each check needs those before it, so a failure that they share ends the examination. */
async function examine(url: string | undefined, report: (...findings: Finding[]) => void): Promise<void> {
  const git = checkGit();
  report(git);
  if (git.state !== 'ok') return;
  const repository = await Repository.locate(repositoryPath()).catch((error: unknown) => {
    const { message } = DhtError.from(error);
    if (!/not a git repository/.test(message))
      report(problem('repository', message, 'repair it, as Git says'));
  });
  const path = repository?.path;
  const config = await GitConfig.read(repository ?? undefined);
  const remotes = url === undefined ? readRemotes(config).filter(({ skipFetchAll }) => !skipFetchAll) : [];
  report(
    checkHelper([url, ...remotes.map((remote) => remote.url)].some((each) => each?.startsWith('dht::'))),
  );

  try {
    const running = await AgentClient.join({ signal: AbortSignal.timeout(GREETING_TIMEOUT_MS) });
    running?.close();
    await withAgent(async (client, signal) => {
      report(...checkAgent(await client.call('info', {}), !running));
      const examination = { client, path, signal };
      if (url !== undefined) return report(...(await checkUrl(rewriteUrl(url, config), examination)));
      if (!repository) return;
      const { repositories } = await client.call('status', {});
      report(
        ...checkRegistration(
          repository.path,
          repositories.find(({ gitDir }) => gitDir === repository.gitDir),
        ),
      );
      for (const remote of remotes) report(...(await checkRemote(remote, examination)));
    });
  } catch (error) {
    if (hasCode(error, 'CANCELLED')) throw error;
    const fix = `remove the cause, and run "git dht agent start"; its log is ${logPath(agentHome())}`;
    report(problem('agent', DhtError.from(error).message, fix));
  }
}

export function addDoctor(program: Command): void {
  program
    .command('doctor')
    .description('check git, the helper, the agent, credentials and connections, and say how to fix each')
    .argument('[url]', "by default this repository's remotes")
    .option('--json', 'print JSON')
    .action(async (url: string | undefined, { json }: { json?: boolean }) => {
      const findings: Finding[] = [];
      await examine(url, (...found) => {
        findings.push(...found);
        for (const { state, check, message, fix } of json ? [] : found)
          print(
            `${state.padEnd(8)} ${check}: ${message.replaceAll('\n', '; ')}`,
            ...(fix ? [`${' '.repeat(9)}fix: ${fix}`] : []),
          );
      });
      if (json) printJson({ findings });
      if (findings.some(({ state }) => state === 'problem')) process.exitCode = 1;
    });
}
