import type { ChildProcessWithoutNullStreams } from 'node:child_process';
import { setTimeout as sleep } from 'node:timers/promises';
import { timedOut } from '../../platform/http/client.ts';
import { endProcess, spawnProgram } from '../../platform/processes.ts';
import { spawnGit } from '../../platform/spawn-git.ts';
import { ByteReader } from '../../shared/bytes.ts';
import type { ProcessAddress } from './address.ts';
import { capabilitiesOf, IDLE_TIMEOUT_MS, readListing, refsOf, type UpstreamTransport } from './transport.ts';

const MAX_STDERR_LENGTH = 300;
const EXIT_TIMEOUT_MS = 1000;

/** Runs `git-upload-pack` on a path, or through ssh with the node's own keys. Nothing can prompt. */
export function openProcessTransport(address: ProcessAddress, signal: AbortSignal): UpstreamTransport {
  const child = startUploadPack(address);
  const closed = new Promise((resolve) => child.once('close', resolve));
  let stderr = '';
  child.on(
    'error',
    ({ code }: NodeJS.ErrnoException) =>
      (stderr ||= `${child.spawnargs[0]} cannot be run (${code}); check the node's PATH`),
  );
  child.stderr.on('data', (data: Buffer) => (stderr = (stderr + data.toString()).slice(-MAX_STDERR_LENGTH)));
  child.stdin.on('error', () => {});
  function close(): void {
    signal.removeEventListener('abort', close);
    endProcess(child);
    child.stdin.end('0000');
  }
  signal.addEventListener('abort', close);

  async function* output(): AsyncGenerator<Buffer> {
    const timeOut = (): void => void child.stdout.destroy(timedOut(IDLE_TIMEOUT_MS));
    let timer = setTimeout(timeOut, IDLE_TIMEOUT_MS).unref();
    try {
      for await (const data of child.stdout) {
        clearTimeout(timer);
        yield data;
        timer = setTimeout(timeOut, IDLE_TIMEOUT_MS).unref();
      }
    } finally {
      clearTimeout(timer);
    }
  }
  const input = new ByteReader(output());
  return {
    async listRefs() {
      const lines = await readListing(input);
      return { capabilities: capabilitiesOf(lines), refs: refsOf(lines) };
    },
    request(body) {
      child.stdin.write(body);
      return Promise.resolve(input);
    },
    async stderr() {
      await Promise.race([closed, sleep(EXIT_TIMEOUT_MS)]);
      return stderr.trim().replace(/\s*\n\s*/g, ' ');
    },
    close,
  };
}

function startUploadPack(address: ProcessAddress): ChildProcessWithoutNullStreams {
  if (address.protocol === 'file') return spawnGit(['upload-pack', '--', address.path], spawnOptions());
  return startOverSsh(address, 'git-upload-pack');
}

const spawnOptions = (): { env: NodeJS.ProcessEnv } => ({
  env: { ...process.env, GIT_PROTOCOL: 'version=0' },
});

/** Runs `command` on the upstream's host, with the repository's path and then `words` as its arguments. */
export function startOverSsh(
  { host, port, path }: Extract<ProcessAddress, { protocol: 'ssh' }>,
  command: string,
  ...words: string[]
): ChildProcessWithoutNullStreams {
  const options = spawnOptions();
  // The remote shell reads the path.
  const quoted = `'${path.replace(/['!]/g, "'\\$&'")}'`;
  const args = [
    '-o',
    'BatchMode=yes',
    ...(port ? ['-p', port] : []),
    host,
    [command, quoted, ...words].join(' '),
  ];
  const { GIT_SSH_COMMAND: ssh } = process.env;
  const child = ssh
    ? spawnProgram('sh', ['-c', `exec ${ssh} "$@"`, 'ssh', ...args], options)
    : spawnProgram('ssh', args, options);
  return child as ChildProcessWithoutNullStreams;
}
