// The entry point of the extension's uninstall hook. It removes what the extension has added, and nothing that the
// command line has. It starts no agent, and so contacts no remote.
import { spawn } from 'node:child_process';
import { existsSync, realpathSync, rmdirSync, rmSync } from 'node:fs';
import { dirname, join, parse, resolve } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { chooseGit } from '../../platform/spawn-git.ts';
import { DhtError } from '../../shared/errors.ts';
import { AgentClient } from '../client/agent-client.ts';
import { agentHome, logPath, stoppedPath } from '../client/paths.ts';
import {
  editorRecordPath,
  readEditorRecord,
  writeEditorRecord,
  type WrittenSetting,
} from '../commands/editor-record.ts';
import { LAUNCHERS } from '../commands/push.ts';
import { Repository } from '../git/repository.ts';
import { NO_REPOSITORY, runGit } from '../git/run.ts';
import { ActivityLog } from '../inspect/team/activity-log.ts';
import { Journal } from '../prefetch/journal.ts';
import { discardObservedHistory } from '../prefetch/poller/observed-history.ts';
import { cleanUpRepository } from '../prefetch/repository-setup.ts';
import { Owners } from '../state/owners.ts';
import { readState, writeState } from '../state/registrations.ts';
import { ExchangeLog } from '../transfer/exchange.ts';
import { claimSocket } from './claim.ts';
import { Log } from './log.ts';

const DETACHED = '--detached';
const TIMEOUT_MS = 600_000;

const home = agentHome();
const log = new Log(logPath(home));

/** A step that fails is logged, and does not keep the others from running. */
async function step(what: string, work: () => unknown): Promise<void> {
  try {
    await work();
    log.write(`uninstall: removed ${what}`);
  } catch (error) {
    log.write(`uninstall: could not remove ${what}: ${DhtError.from(error).message}`);
    process.exitCode = 1;
  }
}

function readOwners(): Owners {
  return new Owners(
    home,
    readState(home).map(({ gitDir }) => gitDir),
  );
}

/** The caller must hold the home's claim, so that no agent runs. */
async function unregisterWithoutAgent(gitDir: string): Promise<void> {
  const repository = new Repository(gitDir);
  const owners = readOwners();
  writeState(
    home,
    readState(home).filter((entry) => entry.gitDir !== gitDir),
  );
  owners.forget(gitDir);
  new Journal(home, gitDir).discard();
  new ExchangeLog(home, () => {}).discard(gitDir);
  new ActivityLog(home, gitDir, () => {}).discard();
  await discardObservedHistory(home, repository);
  if (repository.exists()) await cleanUpRepository(repository, home);
}

async function unregisterAll(unregister: (gitDir: string) => Promise<unknown>): Promise<void> {
  for (const gitDir of readOwners().repositoriesOf('editor'))
    await step(`the registration of ${gitDir}`, () => unregister(gitDir));
}

/** Stops an agent that only the editor uses, and unregisters the editor's repositories. */
async function removeRepositories(): Promise<void> {
  for (;;) {
    const client = await AgentClient.join();
    if (client && !(await client.call('info', {})).stopsWithEditor)
      return unregisterAll((path) => client.call('unregister', { path })).finally(() => client.close());
    await client?.stopAgent();
    const claim = await claimSocket(home);
    if (claim) return unregisterAll(unregisterWithoutAgent).finally(() => claim.release());
    // An agent is starting or stopping.
    await sleep(100);
  }
}

/** A setting that the user has changed since is theirs, and stays. */
async function removeSetting({ gitDir, key, value }: WrittenSetting): Promise<void> {
  const repository = await Repository.ifTrusted(gitDir);
  if (gitDir !== undefined && !repository?.exists()) return;
  const unset = ['--fixed-value', '--unset-all', '--', key, value];
  // Git exits with 5 if there is no such value.
  if (repository) await repository.git(['config', ...unset], { alsoSuccess: 5 });
  else await runGit([NO_REPOSITORY, 'config', '--global', ...unset], { alsoSuccess: 5 });
  const url = /^credential\.(.+)\.helper$/.exec(key)?.[1];
  if (url) await eraseUnusedToken(url, value);
}

/** A token that no configured helper reads any more must not be left on the disk. */
async function eraseUnusedToken(url: string, helper: string): Promise<void> {
  const query = [NO_REPOSITORY, 'config', '--get-urlmatch', 'credential.helper', url];
  if ((await runGit(query, { alsoSuccess: 1 })).trim()) return;
  const input = `url=${url}\n\n`;
  await runGit([NO_REPOSITORY, 'credential', 'reject'], { input, settings: [['credential.helper', helper]] });
}

function removeLaunchers(folder: string): void {
  for (const name of LAUNCHERS) rmSync(join(folder, name), { force: true });
  rmdirSync(folder);
}

/** `extensionsFolder` holds the extensions of the editor from which this one was uninstalled. */
async function uninstall(extensionsFolder: string): Promise<void> {
  const { installations, settings } = readEditorRecord();
  const own = installations.filter(({ folder }) => sameFolder(dirname(folder), extensionsFolder));
  const others = installations.filter((each) => !own.includes(each) && existsSync(each.folder));
  for (const { launchers } of own)
    if (existsSync(launchers)) await step(launchers, () => removeLaunchers(launchers));
  if (others.length > 0) {
    log.write(`uninstall: the rest stays, because another editor has the extension in ${others[0].folder}`);
    return writeEditorRecord({ installations: others, settings });
  }
  chooseGit(installations.findLast(({ git }) => git && existsSync(git))?.git);
  await step("the editor's repositories", removeRepositories);
  for (const setting of settings) await step(`the Git setting ${setting.key}`, () => removeSetting(setting));
  for (const path of [editorRecordPath(), stoppedPath(home)]) rmSync(path, { force: true });
}

function sameFolder(a: string, b: string): boolean {
  return existsSync(a) && realpathSync.native(a) === realpathSync.native(b);
}

if (process.argv.includes(DETACHED)) {
  setTimeout(() => process.exit(1), TIMEOUT_MS).unref();
  uninstall(resolve(__dirname, '../../..')).catch((error: unknown) => {
    log.error(error);
    process.exit(1);
  });
} else if (existsSync(home)) {
  // The editor kills this process after 5 s, and then deletes the extension. So another process does the work.
  const env = { ...process.env, GIT_DHT_HOME: home, ELECTRON_RUN_AS_NODE: '1' };
  spawn(process.execPath, [__filename, DETACHED], {
    cwd: parse(home).root,
    env,
    detached: true,
    stdio: 'ignore',
    windowsHide: true,
  }).on('exit', (status) => process.exit(status ?? 1));
}
