// Has the system start the agent at login, or no longer.
import { spawnSync } from 'node:child_process';
import { existsSync, mkdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { homedir } from 'node:os';
import { dirname, join } from 'node:path';
import { DhtError, hasCode } from '../../../shared/errors.ts';
import { backgroundEnvironment, NETWORK_VARIABLE } from '../../client/environment.ts';
import { agentHome, pathKey } from '../../client/paths.ts';
import { define, type Definition } from './definitions.ts';

const MANAGER_TIMEOUT_MS = 30_000;

/** `daemon` is the file dist/lib/agent.js. */
function definition(daemon: string): Definition {
  const home = agentHome();
  // A service gets none of what a shell's profile sets.
  const inherited = Object.entries(backgroundEnvironment()).filter(
    ([name]) =>
      (/^(PATH|XDG_CONFIG_HOME|GIT_\w+)$/.test(name) || NETWORK_VARIABLE.test(name)) &&
      name !== 'GIT_SSL_NO_VERIFY',
  );
  const env = { ...Object.fromEntries(inherited), GIT_DHT_HOME: home, ELECTRON_RUN_AS_NODE: '1' };
  const { XDG_CONFIG_HOME, USERDOMAIN, USERNAME } = process.env;
  return define(process.platform, {
    name: home === join(homedir(), '.git-dht') ? 'git-dht' : `git-dht-${pathKey(home)}`,
    node: process.execPath,
    daemon,
    cli: join(dirname(daemon), '../bin/git-dht'),
    // Git sets the last for its subcommands, to a folder that an upgrade may remove.
    env: Object.fromEntries(Object.entries(env).filter(([name]) => name !== 'GIT_EXEC_PATH')),
    agentHome: home,
    userHome: homedir(),
    configHome: XDG_CONFIG_HOME,
    user: `${USERDOMAIN}\\${USERNAME}`,
  });
}

/** Returns the file that the service manager reads. If that refuses, the files are as they were. */
export function enableAtLogin(daemon: string): string {
  if (process.platform === 'win32' && process.versions.electron)
    throw new DhtError(
      'unsupported-request',
      "on Windows this needs Node; install Git DHT's commands as its README says",
    );
  const { files, enable } = definition(daemon);
  const before = files.map(([path]) => (existsSync(path) ? readFileSync(path) : undefined));
  try {
    for (const [path, content] of files) {
      mkdirSync(dirname(path), { recursive: true, mode: 0o700 });
      // A proxy's variable may hold its password.
      writeFileSync(path, content, { mode: 0o600 });
    }
    if (enable) manage(enable, 'put "git dht agent start" in your profile instead');
  } catch (error) {
    for (const [at, [path]] of files.entries()) {
      if (before[at]) writeFileSync(path, before[at]);
      else rmSync(path, { force: true });
    }
    throw error;
  }
  return files[0][0];
}

/** False if it was not enabled. */
export function disableAtLogin(daemon: string): boolean {
  const { files, disable } = definition(daemon);
  if (!existsSync(files[0][0])) return false;
  if (disable) manage(disable, `remove ${files[0][0]} yourself`);
  for (const [path] of files) rmSync(path, { force: true });
  return true;
}

function manage([command, ...args]: string[], advice: string): void {
  const options = { encoding: 'utf8', timeout: MANAGER_TIMEOUT_MS, windowsHide: true } as const;
  const { status, stderr, error } = spawnSync(command, args, options);
  if (status === 0) return;
  const cause = hasCode(error, 'ENOENT')
    ? 'it is not installed'
    : error?.message || stderr.trim() || `status ${status}`;
  throw new DhtError('service-manager-failed', `${command} failed (${cause}); ${advice}`);
}
