import { spawn } from 'node:child_process';
import { setTimeout as sleep } from 'node:timers/promises';
import { ByteReader } from '../../shared/byte-reader.ts';
import { DhtError } from '../../shared/errors.ts';
import type { Address } from './address.ts';
import { SILENCE_MS, type Line } from './line.ts';

const COMPLAINT_LENGTH = 300;
const EXIT_MS = 1000;

/** Runs `git-upload-pack` on a path, or through ssh with the node's own keys. Nothing can prompt. */
export function openProcess(address: Extract<Address, { path: string }>, signal: AbortSignal): Line {
  const [command, ...args] = commandFor(address);
  const child = spawn(command, args, { env: { ...process.env, GIT_PROTOCOL: 'version=0' }, signal });
  const closed = new Promise((resolve) => child.once('close', resolve));
  let said = '';
  child.on('error', ({ message }) => (said ||= signal.aborted ? '' : `${command} cannot be run: ${message}`));
  child.stderr.on('data', (data: Buffer) => (said = (said + data.toString()).slice(-COMPLAINT_LENGTH)));
  child.stdin.on('error', () => {});
  signal.addEventListener('abort', () => child.stdin.end('0000'));

  async function* output(): AsyncGenerator<Buffer> {
    const giveUp = (): void => void child.stdout.destroy(new DhtError('timed-out', 'it has fallen silent'));
    let timer = setTimeout(giveUp, SILENCE_MS).unref();
    try {
      for await (const data of child.stdout) {
        clearTimeout(timer);
        yield data;
        timer = setTimeout(giveUp, SILENCE_MS).unref();
      }
    } finally {
      clearTimeout(timer);
    }
  }
  const reader = new ByteReader(output());
  return {
    advertisement: reader,
    request(body) {
      child.stdin.write(body);
      return Promise.resolve(reader);
    },
    async complaint() {
      await Promise.race([closed, sleep(EXIT_MS)]);
      return said.trim().replace(/\s*\n\s*/g, ' ');
    },
  };
}

function commandFor(address: Extract<Address, { path: string }>): string[] {
  if (address.protocol === 'file') return ['git', 'upload-pack', '--', address.path];
  const { host, port, path } = address;
  // The remote shell reads the path.
  const quoted = `'${path.replace(/['!]/g, "'\\$&'")}'`;
  const args = ['-o', 'BatchMode=yes', ...(port ? ['-p', port] : []), host, `git-upload-pack ${quoted}`];
  const { GIT_SSH_COMMAND: ssh } = process.env;
  return ssh ? ['sh', '-c', `exec ${ssh} "$@"`, 'ssh', ...args] : ['ssh', ...args];
}
