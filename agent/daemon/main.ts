// The agent's entry point, which creates its parts and hands each what it needs. With --background it prints one
// line when it listens, and then writes only to its log.
import { EventEmitter } from 'node:events';
import { mkdirSync, rmSync } from 'node:fs';
import { parse } from 'node:path';
import { printable } from '../../shared/bytes.ts';
import { DhtError } from '../../shared/errors.ts';
import { VERSION } from '../../shared/version.ts';
import type { AgentEvent } from '../client/api.ts';
import { enterBackground } from '../client/environment.ts';
import type { Greeting } from '../client/greeting.ts';
import { agentHome, logPath, stoppedPath } from '../client/paths.ts';
import { ALREADY_RUNNING } from '../client/socket.ts';
import { SSH_AGENTS } from '../credentials/ssh-agents.ts';
import { MachinePacks } from '../pack-cache/machine-packs.ts';
import { ConnectionPool } from '../remote/pool.ts';
import { Owners } from '../state/owners.ts';
import { ExchangeLog } from '../transfer/exchange.ts';
import { claimSocket } from './claim.ts';
import { Lifetime } from './lifetime.ts';
import { Log } from './log.ts';
import { administrationMethods } from './methods/administration.ts';
import { agentMethods } from './methods/agent.ts';
import { browseMethods } from './methods/browse.ts';
import { healthMethods } from './methods/health.ts';
import { historyMethods } from './methods/history.ts';
import { packMethods } from './methods/packs.ts';
import { pushRuleMethods } from './methods/push-rules.ts';
import { regionMethods } from './methods/regions.ts';
import { repositoryMethods } from './methods/repositories.ts';
import { teamMethods } from './methods/team.ts';
import { webhookMethods } from './methods/webhooks.ts';
import { Registry } from './registry.ts';
import { ScopeResolver } from './scope-resolver.ts';
import { ClientTasks, serveClient } from './session.ts';

const CLAIM_CHECK_MS = 2000;
const STOP_TIMEOUT_MS = 10_000;

async function run(): Promise<void> {
  enterBackground();
  const home = agentHome();
  mkdirSync(home, { recursive: true, mode: 0o700 });
  // Otherwise the agent would keep the folder that it was started in from being removed or unmounted.
  process.chdir(parse(home).root);
  // Whoever started the agent may stop reading.
  for (const stream of [process.stdout, process.stderr])
    stream.removeAllListeners('error').on('error', () => {});

  const claim = await claimSocket(home);
  if (!claim) {
    process.stderr.write('an agent is already running; stop it with: git dht agent stop\n');
    process.exit(ALREADY_RUNNING);
  }

  rmSync(stoppedPath(home), { force: true });
  const log = new Log(logPath(home), process.argv.includes('--background') ? undefined : process.stderr);
  process.on('unhandledRejection', (error) => log.error(error));
  process.on('uncaughtExceptionMonitor', (error) => log.error(error));
  let requestStop!: (cause: string) => void;
  const stopRequested = new Promise<string>((resolve) => (requestStop = resolve));

  const events = new EventEmitter<{ event: [AgentEvent] }>().setMaxListeners(0);
  const emit = (event: AgentEvent): void => void events.emit('event', event);
  const write = (line: string): void => log.write(line);
  const tasks = new ClientTasks();
  const pool = new ConnectionPool(home, write);
  const exchanges = new ExchangeLog(home, emit);
  const packs = new MachinePacks(home, pool, write);
  const registry = new Registry({ home, pool, exchanges, log: write, emit }, packs.verifier);
  const scopes = new ScopeResolver(registry, pool);
  const owners = new Owners(
    home,
    registry.prefetchers.map(({ repository }) => repository.gitDir),
  );
  const lifetime = new Lifetime(owners, requestStop);
  const handlers = {
    ...agentMethods(home, pool, lifetime, requestStop),
    ...repositoryMethods(home, registry, owners, pool, packs, exchanges),
    ...browseMethods(registry, exchanges),
    ...teamMethods(registry, home),
    ...packMethods(scopes, packs, emit),
    ...healthMethods(scopes, emit),
    ...historyMethods(scopes, home),
    ...administrationMethods(scopes, pool),
    ...pushRuleMethods(scopes),
    ...webhookMethods(scopes),
    ...regionMethods(scopes),
  };
  const helperHost = { pool, exchanges, log, perform: tasks.perform.bind(tasks) };
  const onGreeting = (greeting: Greeting): void => {
    lifetime.onGreeting(greeting);
    SSH_AGENTS.add(greeting.sshAuthSock);
  };
  claim.publish((socket) => {
    lifetime.onClient(socket);
    void serveClient(socket, { handlers, events, log, tasks, onGreeting }, helperHost);
  });

  for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP']) process.on(signal, () => requestStop(signal));
  setInterval(() => claim.held() || requestStop('its socket was removed'), CLAIM_CHECK_MS);
  log.write(`agent ${VERSION} started with pid ${process.pid}`);
  process.stdout.write('ready\n');

  log.write(`stopping: ${await stopRequested}`);
  setTimeout(() => process.exit(1), STOP_TIMEOUT_MS);
  await Promise.allSettled([tasks.close(), registry.close(), packs.verifier.close()]);
  pool.close();
  claim.release();
  process.exit(0);
}

run().catch((error: unknown) => {
  process.stderr.write(`${printable(DhtError.from(error).message)}\n`);
  process.exit(1);
});
