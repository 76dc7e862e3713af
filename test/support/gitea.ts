// A real Gitea on loopback, which serves with the git on PATH.
import assert from 'node:assert/strict';
import { execFile, spawn, type ChildProcess } from 'node:child_process';
import { randomUUID } from 'node:crypto';
import { once } from 'node:events';
import { chmodSync, chownSync, copyFileSync, mkdirSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import { promisify } from 'node:util';
import type { Sandbox } from './sandbox.ts';

const START_SECONDS = 120;
/** Gitea refuses to run as root, so root starts it as the user nobody. */
const NOBODY = process.getuid?.() === 0 ? { uid: 65_534, gid: 65_534 } : undefined;

export interface Login {
  user: string;
  /** A password or a token. */
  secret: string;
}

export const basicAuthorization = ({ user, secret }: Login) => `Basic ${btoa(`${user}:${secret}`)}`;

export const withLogin = (url: string, { user, secret }: Login) => url.replace('//', `//${user}:${secret}@`);

/** All that would listen elsewhere, call another host or work in the background is off. */
const settings = (folder: string, port: number, publicUrl: string) => `
RUN_MODE = prod
WORK_PATH = ${folder}
[server]
HTTP_ADDR = 127.0.0.1
HTTP_PORT = ${port}
ROOT_URL = ${publicUrl}/
LOCAL_ROOT_URL = http://127.0.0.1:${port}/
OFFLINE_MODE = true
DISABLE_SSH = true
LFS_START_SERVER = true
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

/** Make one with `create`, which chooses its port, and then call `start`. It is stopped when the sandbox goes. */
export class Gitea {
  /** The administrator, with a token. */
  admin: Login;
  private readonly password = randomUUID();
  private readonly home: string;
  private child: ChildProcess | undefined;

  private constructor(
    private readonly box: Sandbox,
    private readonly port: number,
  ) {
    this.home = box.path('gitea');
    box.defer(() => this.stop());
  }

  static async create(box: Sandbox, program: string) {
    const gitea = new Gitea(box, await freePort());
    mkdirSync(gitea.home);
    // The user nobody may be unable to reach the program where it is installed.
    copyFileSync(program, `${gitea.home}/gitea`);
    return gitea;
  }

  get url() {
    return `http://127.0.0.1:${this.port}`;
  }

  get pid() {
    return this.child!.pid!;
  }

  /** The bare repository of `OWNER/NAME`, relative to the sandbox. */
  folderOf(name: string) {
    return `gitea/repositories/${name}.git`;
  }

  /** Gitea puts `publicUrl` into its links, such as those to LFS objects. The process is spawned at once. */
  async start(admin: string, publicUrl = this.url) {
    const { home } = this;
    const config = `${home}/app.ini`;
    writeFileSync(config, settings(home, this.port, publicUrl));
    if (NOBODY) {
      chmodSync(this.box.root, 0o711);
      chmodSync(`${home}/gitea`, 0o755);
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

    const child = spawn(`${home}/gitea`, [...common, 'web'], options);
    this.child = child;
    let log = '';
    for (const output of [child.stdout, child.stderr]) output.on('data', (data) => (log += data));
    const deadline = Date.now() + START_SECONDS * 1000;
    while (!(await fetch(`${this.url}/api/healthz`).catch(() => undefined))?.ok) {
      assert(child.exitCode === null && Date.now() < deadline, `Gitea did not start:\n${log}`);
      await sleep(100);
    }

    const user = ['--username', admin, '--password', this.password, '--email', `${admin}@example.com`];
    const create = ['admin', 'user', 'create', ...user, '--admin', '--must-change-password=false'];
    await promisify(execFile)(`${home}/gitea`, [...common, ...create], options);
    this.admin = await this.addToken(admin);
  }

  async stop() {
    const { child } = this;
    if (!child || child.exitCode !== null || child.signalCode !== null) return;
    child.kill('SIGKILL');
    await once(child, 'exit');
  }

  /** Calls the REST API, which must succeed. */
  async api(method: string, path: string, body?: object, login = this.admin) {
    const response = await fetch(`${this.url}/api/v1/${path}`, {
      method,
      headers: { authorization: basicAuthorization(login), 'content-type': 'application/json' },
      body: body && JSON.stringify(body),
    });
    const text = await response.text();
    assert(response.ok, `${method} ${path} got ${response.status}: ${text}`);
    return text ? JSON.parse(text) : undefined;
  }

  /** A new token of `user`. */
  async addToken(user: string): Promise<Login> {
    const token = { name: randomUUID(), scopes: ['all'] };
    const { sha1 } = await this.api('POST', `users/${user}/tokens`, token, { user, secret: this.password });
    return { user, secret: sha1 };
  }

  /** Makes a user, and returns a token of theirs. */
  async addUser(user: string) {
    const account = { username: user, email: `${user}@example.com`, password: this.password };
    await this.api('POST', 'admin/users', { ...account, must_change_password: false });
    return this.addToken(user);
  }
}
