import { appendFileSync, existsSync, mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { addKeys } from '../../server/service/access/ssh-keys.ts';
import { readSshSecrets } from '../../server/service/access/ssh-secrets.ts';
import { parsePublicKeys, publicHostKey } from '../../server/ssh/key-files.ts';
import type { Sandbox } from './sandbox.ts';
import { watchedNode } from './watched-node.ts';

/**
 * OpenSSH with the sandbox's key `ssh/user`. `command` reads no other configuration, and accepts only the host keys
 * that `trust` is given.
 */
export async function sshClient(box: Sandbox) {
  const config = box.path('ssh/config');
  if (!existsSync(config)) {
    mkdirSync(box.path('ssh'));
    await box.run('ssh', 'ssh-keygen', ['-q', '-t', 'ed25519', '-N', '', '-f', 'user']);
    const settings = [
      `IdentityFile ${box.path('ssh/user')}`,
      `UserKnownHostsFile ${box.path('ssh/known_hosts')}`,
      'IdentitiesOnly yes',
    ];
    writeFileSync(config, `${settings.join('\n')}\n`);
  }
  return {
    command: `ssh -F ${config}`,
    trust: (port: number | string, hostKey: string) =>
      appendFileSync(box.path('ssh/known_hosts'), `[127.0.0.1]:${port} ${hostKey.trim()}\n`),
  };
}

/** A node in this process that serves SSH, and that the sandbox's git reaches that way. It needs no key yet. */
export async function nodeWithSsh(box: Sandbox, options = {}) {
  const node = await watchedNode(box, { ssh: { host: '127.0.0.1', port: 0 }, ...options });
  const { command, trust } = await sshClient(box);
  const { port } = new URL(node.sshUrl!);
  trust(port, publicHostKey((await readSshSecrets(node.folder))!.hostKey).line);
  await box.git('.', 'config', '--global', 'core.sshCommand', `${command} -o BatchMode=yes`);
  return {
    ...node,
    sshPort: port,
    sshRepo: `ssh://git@127.0.0.1:${port}/team/project.git`,
    /** Lets a key of the sandbox in. */
    addKey(grants: string[], { file = 'ssh/user.pub', name = 'Holder', expires = 0 } = {}) {
      const [key] = parsePublicKeys(readFileSync(box.path(file), 'utf8'));
      return addKeys(node.folder.meta, [{ ...key, name, grants, expires }]);
    },
  };
}
