// The daemon. With --background it prints one line when it listens, and then writes only to its log.
import { mkdirSync } from 'node:fs';
import { parse } from 'node:path';
import { printable } from '../../shared/bytes.ts';
import { DhtError } from '../../shared/errors.ts';
import { VERSION } from '../../shared/version.ts';
import { agentHome, logPath } from '../client/paths.ts';
import { ALREADY_RUNNING } from '../client/socket.ts';
import { Agent } from './agent.ts';
import { claimSocket } from './claim.ts';
import { Log } from './log.ts';
import { serveConnection } from './modes.ts';

const CLAIM_CHECK_MS = 2000;
const STOP_TIMEOUT_MS = 10_000;

async function run(): Promise<void> {
  const home = agentHome();
  mkdirSync(home, { recursive: true, mode: 0o700 });
  // Otherwise the agent would pin the folder that it was started in.
  process.chdir(parse(home).root);
  // Whoever started the agent may stop reading.
  for (const stream of [process.stdout, process.stderr])
    stream.removeAllListeners('error').on('error', () => {});

  const claim = await claimSocket(home);
  if (!claim) {
    process.stderr.write('an agent is already running; stop it with: git dht agent stop\n');
    process.exit(ALREADY_RUNNING);
  }

  const log = new Log(logPath(home), process.argv.includes('--background') ? undefined : process.stderr);
  process.on('unhandledRejection', (error) => log.error(error));
  process.on('uncaughtExceptionMonitor', (error) => log.error(error));
  const agent = new Agent(home, log);
  claim.publish((socket) => void serveConnection(socket, agent));
  for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP']) process.on(signal, () => agent.requestStop(signal));
  setInterval(() => claim.held() || agent.requestStop('its socket was removed'), CLAIM_CHECK_MS);
  log.write(`agent ${VERSION} started with pid ${process.pid}`);
  process.stdout.write('ready\n');

  log.write(`stopping: ${await agent.stopRequested}`);
  setTimeout(() => process.exit(1), STOP_TIMEOUT_MS);
  await agent.close();
  claim.release();
  process.exit(0);
}

run().catch((error: unknown) => {
  process.stderr.write(`${printable(DhtError.from(error).message)}\n`);
  process.exit(1);
});
