// git-remote-dht. Git waits for it at every fetch, so it loads next to nothing and leaves the work to the agent.
import { join, resolve } from 'node:path';
import { printable } from '../../shared/bytes.ts';
import { DhtError } from '../../shared/errors.ts';
import { startOrJoinSocket } from '../client/socket.ts';
import { SOLE_SOURCE_VARIABLE } from '../git/sole-source.ts';
import { changesTransfer } from './environment.ts';
import { MODE, type Invocation } from './frames.ts';
import { runHttpHelper } from './http-helper.ts';
import { relay, writeFully } from './relay.ts';

function tell(level: string, message: string): void {
  writeFully(2, Buffer.from(`${level}: ${printable(message)}\n`));
}

async function run([remote, url = '']: string[]): Promise<number> {
  const scheme = /^(https?):\/\//i.exec(url)?.[1].toLowerCase();
  if (!scheme)
    throw new DhtError(
      'not-a-cluster-url',
      'git-remote-dht needs a remote of the form dht::http(s)://HOST/TEAM/NAME.git',
    );
  const httpArgs = [`remote-${scheme}`, remote, url];
  if (changesTransfer(process.env)) return runHttpHelper(httpArgs);

  const { GIT_DIR } = process.env;
  const invocation: Invocation = {
    gitDir: GIT_DIR ? resolve(GIT_DIR) : undefined,
    remote,
    url,
    soleSource: process.env[SOLE_SOURCE_VARIABLE],
  };
  const daemonPath = join(__dirname, '../lib/agent.js');
  const greeted = await startOrJoinSocket({ mode: MODE, ...invocation }, { daemonPath }).catch(
    (error: unknown) => tell('warning', `using plain HTTP, because ${DhtError.from(error).message}`),
  );
  if (!greeted) return runHttpHelper(httpArgs);
  const outcome = await relay(greeted.socket);
  return typeof outcome === 'number' ? outcome : runHttpHelper(httpArgs, outcome);
}

run(process.argv.slice(2)).then(
  (status) => process.exit(status),
  (error: unknown) => {
    tell('fatal', DhtError.from(error).message);
    process.exit(128);
  },
);
