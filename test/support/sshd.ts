import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:net';
import { userInfo } from 'node:os';
import type { Sandbox } from './sandbox.ts';
import { sshClient } from './ssh-client.ts';

/** The setting that gives an sshd's commands the sandbox's home, configuration and git. */
export const inSandbox = ({ env }: Sandbox) =>
  `SetEnv "HOME=${env.HOME}" "PATH=${env.PATH}" GIT_CONFIG_NOSYSTEM=1`;

/**
 * A real sshd on loopback, one process for each connection, that lets this user in with the sandbox's key `ssh/user`.
 * `command` is an ssh that knows the key and the host, and reads no other configuration.
 */
export async function startSshd(box: Sandbox, ...moreSettings: string[]) {
  const { command, trust } = await sshClient(box);
  await box.run('ssh', 'ssh-keygen', ['-q', '-t', 'ed25519', '-N', '', '-f', 'host']);
  const { uid, username } = userInfo();
  // As root, sshd wants this empty folder.
  if (uid === 0) mkdirSync('/run/sshd', { recursive: true });
  const settings = [
    `HostKey ${box.path('ssh/host')}`,
    `AuthorizedKeysFile ${box.path('ssh/user.pub')}`,
    'StrictModes no',
    'UsePAM no',
    'AcceptEnv GIT_PROTOCOL',
    'KexAlgorithms curve25519-sha256',
    ...moreSettings,
  ];
  writeFileSync(box.path('ssh/sshd_config'), settings.join('\n'));
  const children = [];
  const server = createServer({ pauseOnConnect: true }, (socket) => {
    children.push(
      spawn('/usr/sbin/sshd', ['-i', '-e', '-f', box.path('ssh/sshd_config')], {
        stdio: [socket, socket, 'ignore'],
      }),
    );
    socket.destroy();
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  box.defer(() => (server.close(), children.forEach((child) => child.kill())));
  const { port } = server.address();
  trust(port, readFileSync(box.path('ssh/host.pub'), 'utf8'));
  return {
    command,
    url: (path: string) => `ssh://${username}@127.0.0.1:${port}${box.path(path)}`,
    connections: () => children.length,
  };
}
