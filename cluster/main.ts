import { once } from 'node:events';
import { join, resolve } from 'node:path';
import { Command, InvalidArgumentError, Option } from 'commander';
import pino from 'pino';
import { printable } from '../shared/bytes.ts';
import { DhtError } from '../shared/errors.ts';
import { VERSION } from '../shared/version.ts';
import { openDataFolder } from './data-folder.ts';
import { checkListenHost, startNode } from './node.ts';

const DEFAULT_LISTEN = '127.0.0.1:7410';

interface ServeFlags {
  listen: { host: string; port: number };
  data: string;
  cacheMib: number;
  region?: string;
}

function parseAddress(text: string): ServeFlags['listen'] {
  const [, bracketed, plain, port] = /^(?:\[([^\]]+)\]|([^:]+)):(\d{1,5})$/.exec(text) ?? [];
  if (!port || Number(port) > 65535)
    throw new InvalidArgumentError(`Use HOST:PORT, such as ${DEFAULT_LISTEN}.`);
  return { host: bracketed ?? plain, port: Number(port) };
}

function parseMebibytes(text: string): number {
  if (/^\d{1,7}$/.test(text) && Number(text) >= 8) return Number(text);
  throw new InvalidArgumentError('Use a whole number, 8 or more.');
}

async function serve({ listen, data, cacheMib, region = '' }: ServeFlags): Promise<void> {
  checkListenHost(listen.host);
  if (data === '') throw new DhtError('INVALID', '--data is empty; give it a folder');
  const folder = await openDataFolder(resolve(data));
  try {
    const node = await startNode({
      ...listen,
      ...folder,
      region,
      workerFile: join(__dirname, '../lib/node-worker.js'),
      cacheBytes: cacheMib * 2 ** 20,
      log: pino(pino.destination({ dest: process.stderr.fd, sync: true })),
    });
    const stopped = Promise.race([once(process, 'SIGINT'), once(process, 'SIGTERM')]);
    console.log(`listening on ${node.url}`);
    await stopped;
    await node.close();
  } finally {
    await folder.close();
  }
}

const program = new Command('git-dht-node').description('A node of a Git DHT cluster').version(VERSION);
program
  .command('serve')
  .description('serve repositories over smart HTTP and WebSocket')
  .addOption(
    new Option('--listen <host:port>', 'a loopback address; port 0 picks one')
      .argParser(parseAddress)
      .default(parseAddress(DEFAULT_LISTEN), DEFAULT_LISTEN),
  )
  .requiredOption('--data <folder>', 'where the repositories are stored')
  .option('--cache-mib <size>', 'memory for caches, in MiB', parseMebibytes, 576)
  .option('--region <name>', 'where this node is, as health reports show it')
  .action(serve);

program.parseAsync().catch((error: unknown) => {
  console.error(`git-dht-node: ${printable(DhtError.from(error).message)}`);
  process.exitCode = 1;
});
