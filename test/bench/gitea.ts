// Gitea as a peer: the `gitea` on PATH, on loopback, serving one public repository with the git on PATH.
import assert from 'node:assert/strict';
import { execFileSync, spawn } from 'node:child_process';
import { randomUUID } from 'node:crypto';
import { once } from 'node:events';
import { chmodSync, chownSync, mkdirSync, rmSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import type { Sandbox } from '../support/sandbox.ts';
import { linkFiles } from './corpus.ts';
import { onCores } from './processes.ts';

const START_SECONDS = 120;
const OWNER = 'bench';
/** Gitea refuses to run as root, so root starts it as the user nobody. */
const NOBODY = process.getuid?.() === 0 ? { uid: 65_534, gid: 65_534 } : undefined;

/** Throws if there is no Gitea to run. */
export function giteaVersion() {
  try {
    return /version (\S+)/.exec(execFileSync('gitea', ['--version'], { ...NOBODY, cwd: '/' }).toString())![1];
  } catch (cause) {
    const user = NOBODY ? ' that the user nobody can run' : '';
    throw new Error(`This needs a \`gitea\` on PATH${user}, such as conda-forge's.`, { cause });
  }
}

/** All that would listen elsewhere, call another host or work in the background is off. */
const settings = (folder: string, port: number) => `
RUN_MODE = prod
WORK_PATH = ${folder}
[server]
HTTP_ADDR = 127.0.0.1
HTTP_PORT = ${port}
ROOT_URL = http://127.0.0.1:${port}/
LOCAL_ROOT_URL = http://127.0.0.1:${port}/
OFFLINE_MODE = true
DISABLE_SSH = true
[database]
DB_TYPE = sqlite3
SQLITE_JOURNAL_MODE = WAL
[repository]
ROOT = ${folder}/repositories
DISABLE_MIGRATIONS = true
[git]
HOME_PATH = ${folder}
[security]
INSTALL_LOCK = true
DISABLE_WEBHOOKS = true
[service]
DISABLE_REGISTRATION = true
[log]
LEVEL = Error
logger.router.MODE =
[picture]
DISABLE_GRAVATAR = true
ENABLE_FEDERATED_AVATAR = false
${['cron', 'cron.update_checker', 'mirror', 'federation', 'mailer', 'actions', 'packages', 'oauth2']
  .map((section) => `[${section}]\nENABLED = false`)
  .join('\n')}
`;

async function freePort() {
  const server = createServer();
  await once(server.listen(0, '127.0.0.1'), 'listening');
  const { port } = server.address();
  await once(server.close(), 'close');
  return port;
}

/** Serves hard links to the files of `repacked`. The returned `folder` is that repository, in the sandbox. */
export async function startGitea(box: Sandbox, repacked: string, cores: number[]) {
  const [home, port, password] = [box.path('gitea'), await freePort(), randomUUID()];
  const config = `${home}/app.ini`;
  mkdirSync(home);
  writeFileSync(config, settings(home, port));
  if (NOBODY) {
    chmodSync(box.root, 0o711);
    for (const path of [home, config]) chownSync(path, NOBODY.uid, NOBODY.gid);
  }
  const env = {
    PATH: process.env.PATH,
    HOME: home,
    USER: NOBODY ? 'nobody' : process.env.USER,
    GIT_CONFIG_GLOBAL: `${home}/.gitconfig`,
    GIT_CONFIG_NOSYSTEM: '1',
  };
  const options = { ...NOBODY, cwd: home, env };
  const common = ['--work-path', home, '--config', config];

  const child = onCores(cores, () => spawn('gitea', [...common, 'web'], options));
  const exited = once(child, 'exit');
  box.defer(() => child.kill('SIGKILL') && exited);
  let log = '';
  for (const output of [child.stdout, child.stderr]) output.on('data', (data) => (log += data));
  const url = `http://127.0.0.1:${port}`;
  const deadline = Date.now() + START_SECONDS * 1000;
  while (!(await fetch(`${url}/api/healthz`).catch(() => undefined))?.ok) {
    assert(child.exitCode === null && Date.now() < deadline, `Gitea did not start:\n${log}`);
    await sleep(100);
  }

  const user = ['--username', OWNER, '--password', password, '--email', 'bench@example.com'];
  execFileSync(
    'gitea',
    [...common, 'admin', 'user', 'create', ...user, '--must-change-password=false'],
    options,
  );
  const created = await fetch(`${url}/api/v1/user/repos`, {
    method: 'POST',
    headers: { authorization: `Basic ${btoa(`${OWNER}:${password}`)}`, 'content-type': 'application/json' },
    body: JSON.stringify({ name: 'project', private: false }),
  });
  assert.equal(created.status, 201, await created.text());
  const folder = `gitea/repositories/${OWNER}/project.git`;
  rmSync(box.path(folder), { recursive: true });
  await linkFiles(box, repacked, folder);
  return { url: `${url}/${OWNER}/project.git`, pid: child.pid!, folder };
}
