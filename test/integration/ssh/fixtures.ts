// A client from ssh2, so that these tests need no OpenSSH. test/system has those with the real one.
import { once } from 'node:events';
import { buffer, text } from 'node:stream/consumers';
import ssh2 from 'ssh2';
import { addKeys, keyId } from '../../../server/service/access/ssh-keys.ts';
import { parsePublicKeys } from '../../../server/ssh/key-files.ts';
import type { Sandbox } from '../../support/sandbox.ts';
import { published } from '../node/fixtures.ts';

export const SSH = { ssh: { host: '127.0.0.1', port: 0 } };

export async function sshConnect(box: Sandbox, { sshUrl }, settings: ssh2.ConnectConfig = {}) {
  const client = new ssh2.Client().on('error', () => {});
  box.defer(() => client.destroy());
  const closed = new Promise<void>((resolve) => client.once('close', resolve));
  client.connect({ host: '127.0.0.1', port: Number(new URL(sshUrl).port), username: 'git', ...settings });
  await once(client.setNoDelay(true), 'ready');
  /** The exit status may arrive together with the start, so `exited` listens for it at once. */
  const start = (command: string, env?: Record<string, string>) =>
    new Promise<ssh2.ClientChannel & { exited: Promise<number> }>((resolve, reject) =>
      client.exec(command, { env }, (error, channel) => {
        if (error) return reject(error);
        resolve(
          Object.assign(channel, { exited: new Promise<number>((exit) => channel.once('exit', exit)) }),
        );
      }),
    );
  async function run(command: string, input: string | Buffer = '0000') {
    const channel = await start(command);
    const [status, stdout, stderr] = await Promise.all([
      channel.exited,
      buffer(channel.end(input)),
      text(channel.stderr),
    ]);
    return { status, stdout: stdout.toString('latin1'), stderr };
  }
  return { client, closed, start, run };
}

/** A node with a repository, and ways to give it keys and to sign in with them. */
export async function withSsh(options = {}) {
  const setup = await published({ ...SSH, ...options });
  const { box, node } = setup;
  async function key(
    grants: string,
    { name = 'Holder', expires = 0, pair = ssh2.utils.generateKeyPairSync('ed25519') } = {},
  ) {
    const [parsed] = parsePublicKeys(pair.public);
    await addKeys(node.folder.meta, [{ ...parsed, name, grants: grants.split(' '), expires }]);
    return {
      pair,
      id: keyId(parsed.publicKey),
      connect: (to = node) => sshConnect(box, to, { privateKey: pair.private }),
    };
  }
  return { ...setup, key };
}
