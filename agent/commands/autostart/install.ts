// Enables and disables starting the agent at login.
import { spawnSync } from 'node:child_process';
import { existsSync, mkdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { homedir } from 'node:os';
import { dirname, join } from 'node:path';
import { programPath } from '../../../platform/processes.ts';
import { system } from '../../../platform/system.ts';
import { DhtError, hasCode } from '../../../shared/errors.ts';
import { backgroundEnvironment, NETWORK_VARIABLE } from '../../client/environment.ts';
import { agentHome, pathKey } from '../../client/paths.ts';
import { define, type ServiceDefinition } from './definitions.ts';

const MANAGER_TIMEOUT_MS = 30_000;

/** `daemon` is the file dist/lib/agent.js. */
function definition(daemon: string): ServiceDefinition {
  const home = agentHome();
  // A service does not inherit the variables that a shell's profile sets.
  const inherited = Object.entries(backgroundEnvironment())
    .filter(([name]) => /^(PATH|XDG_CONFIG_HOME|GIT_\w+)$/.test(name) || NETWORK_VARIABLE.test(name))
    // Git sets GIT_EXEC_PATH for its subcommands, to a folder that an upgrade may remove.
    .filter(([name]) => name !== 'GIT_SSL_NO_VERIFY' && name !== 'GIT_EXEC_PATH');
  const { XDG_CONFIG_HOME, USERDOMAIN, USERNAME } = process.env;
  return define(system.platform, {
    name: home === join(homedir(), '.git-dht') ? 'git-dht' : `git-dht-${pathKey(home)}`,
    node: process.execPath,
    daemon,
    cli: join(dirname(daemon), '../bin/git-dht'),
    env: { ...Object.fromEntries(inherited), GIT_DHT_HOME: home, ELECTRON_RUN_AS_NODE: '1' },
    agentHome: home,
    userHome: homedir(),
    configHome: XDG_CONFIG_HOME,
    user: `${USERDOMAIN}\\${USERNAME}`,
  });
}

/** Returns the file that the service manager reads. If the manager fails, the files are restored. */
export function enableAtLogin(daemon: string): string {
  const needsNode = "on Windows this needs Node; install Git DHT's commands as its README says";
  if (system.blocksEditorUpdate) throw new DhtError('unsupported-request', needsNode);
  const { files, enable } = definition(daemon);
  const before = files.map(([path]) => (existsSync(path) ? readFileSync(path) : undefined));
  try {
    for (const [path, content] of files) {
      mkdirSync(dirname(path), { recursive: true, mode: 0o700 });
      // A proxy variable may contain a password.
      writeFileSync(path, content, { mode: 0o600 });
    }
    if (enable) runServiceManager(enable, 'put "git dht agent start" in your profile instead');
  } catch (error) {
    for (const [at, [path]] of files.entries()) {
      if (before[at]) writeFileSync(path, before[at]);
      else rmSync(path, { force: true });
    }
    throw error;
  }
  return files[0][0];
}

/** Returns false if it was not enabled. */
export function disableAtLogin(daemon: string): boolean {
  const { files, disable } = definition(daemon);
  if (!existsSync(files[0][0])) return false;
  if (disable) runServiceManager(disable, `remove ${files[0][0]} yourself`);
  for (const [path] of files) rmSync(path, { force: true });
  return true;
}

function runServiceManager([command, ...args]: string[], advice: string): void {
  const options = { encoding: 'utf8', timeout: MANAGER_TIMEOUT_MS, windowsHide: true } as const;
  const { status, stderr, error } = spawnSync(programPath(command), args, options);
  if (status === 0) return;
  const cause = hasCode(error, 'ENOENT')
    ? 'it is not installed'
    : error?.message || stderr.trim() || `status ${status}`;
  throw new DhtError('service-manager-failed', `${command} failed (${cause}); ${advice}`, { command });
}
