import type { Command } from 'commander';
import { DhtError, hasCode } from '../../shared/errors.ts';
import { parseGitUrl } from '../../shared/protocol/git-url.ts';
import { AgentClient } from '../client/agent-client.ts';
import { agentHome, logPath } from '../client/paths.ts';
import * as doctor from '../commands/doctor.ts';
import { GitConfig } from '../git/config.ts';
import { readRemotes, rewriteUrl } from '../git/remotes.ts';
import { Repository } from '../git/repository.ts';
import { print, printJson } from './output.ts';
import { repositoryPath, withAgent } from './session.ts';

const GREETING_TIMEOUT_MS = 30_000;

/** Runs the checks in order. If git or the agent does not work, the checks that need it are skipped. */
async function runChecks(
  url: string | undefined,
  report: (...findings: doctor.Finding[]) => void,
): Promise<void> {
  const git = await doctor.checkGit();
  report(git);
  if (git.state !== 'ok') return;
  const repository = await Repository.locate(repositoryPath()).catch((error: unknown) => {
    const failure = DhtError.from(error);
    // These are git's words. Being outside a repository is not a problem.
    if (!failure.message.includes('not a git repository'))
      report(doctor.problem('repository', failure.message, "repair it as Git's message says", failure));
  });
  const path = repository?.path;
  const config = await GitConfig.read(repository ?? undefined);
  const remotes = url === undefined ? readRemotes(config).filter(({ skipFetchAll }) => !skipFetchAll) : [];
  const urls = [url ?? '', ...remotes.map((remote) => remote.url)];
  report(await doctor.checkHelper(urls.some((each) => parseGitUrl(each).helper === 'dht')));

  try {
    const running = await AgentClient.join({ signal: AbortSignal.timeout(GREETING_TIMEOUT_MS) });
    running?.close();
    await withAgent(async (client, signal) => {
      report(...doctor.checkAgent(await client.call('info', {}), !running));
      const context = { client, path, signal };
      if (url !== undefined) return report(...(await doctor.checkUrl(rewriteUrl(url, config), context)));
      const { repositories } = await client.call('status', {});
      if (!repository) return report(...repositories.flatMap(doctor.checkVerification));
      const status = repositories.find(({ gitDir }) => gitDir === repository.gitDir);
      report(...doctor.checkRegistration(repository.path, status));
      if (status) report(...doctor.checkVerification(status));
      for (const remote of remotes) report(...(await doctor.checkRemote(remote, context)));
    });
  } catch (error) {
    if (hasCode(error, 'CANCELLED')) throw error;
    const fix = `remove the cause, and run "git dht agent start"; its log is ${logPath(agentHome())}`;
    const failure = DhtError.from(error);
    report(doctor.problem('agent', failure.message, fix, failure));
  }
}

export function addDoctor(program: Command): void {
  program
    .command('doctor')
    .description('check git, the helper, the agent, credentials and connections, and say how to fix each')
    .argument('[url]', "the URL to check; by default this repository's remotes")
    .option('--json', 'print JSON')
    .action(async (url: string | undefined, { json }: { json?: boolean }) => {
      const findings: doctor.Finding[] = [];
      await runChecks(url, (...found) => {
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
