// The git-remote-dht executable. Git waits for it at every fetch, so it loads little and leaves the work to the agent.
import { join, resolve } from 'node:path';
import { printable } from '../../shared/bytes.ts';
import { DhtError } from '../../shared/errors.ts';
import { parseGitUrl } from '../../shared/protocol/git-url.ts';
import { startOrJoinSocket } from '../client/socket.ts';
import { SOLE_SOURCE_VARIABLE } from '../git/sole-source.ts';
import { MODE, type Invocation } from './frames.ts';
import { relay, runHttpHelper, writeFully } from './relay.ts';

/** Variables that change which objects, refs or history git sees, or how it reaches a server. */
const OVERRIDING_VARIABLE =
  /^GIT_(COMMON_DIR|OBJECT_DIRECTORY|ALTERNATE_OBJECT_DIRECTORIES|QUARANTINE_PATH|NAMESPACE|GRAFT_FILE|SHALLOW_FILE|NO_REPLACE_OBJECTS|REPLACE_REF_BASE|(PROXY_)?SSL_.*)$/;

/** Settings that choose the route to a server, or the credentials for it. */
const OVERRIDING_SETTING = /(^|')(http\.|credential\.|remote\.[^']*\.proxy)/i;

/** Whether this command has variables or `-c` settings that the agent, with its own environment, would not see. */
function hasOverrides(env: NodeJS.ProcessEnv): boolean {
  return Object.keys(env).some(
    (name) =>
      OVERRIDING_VARIABLE.test(name) ||
      (/^GIT_CONFIG_(PARAMETERS|KEY_\d+)$/.test(name) && OVERRIDING_SETTING.test(env[name] ?? '')),
  );
}

function report(level: string, message: string): void {
  writeFully(2, Buffer.from(`${level}: ${printable(message)}\n`));
}

async function run([remote, url = '']: string[]): Promise<number> {
  const { helper, scheme } = parseGitUrl(url);
  const usage = 'git-remote-dht needs a remote of the form dht::http(s)://HOST/TEAM/NAME.git';
  if (helper !== undefined || !/^https?$/i.test(scheme)) throw new DhtError('not-a-cluster-url', usage);
  const httpArgs = [`remote-${scheme.toLowerCase()}`, remote, url];
  if (hasOverrides(process.env)) return runHttpHelper(httpArgs);

  const { GIT_DIR } = process.env;
  const invocation: Invocation = {
    gitDir: GIT_DIR ? resolve(GIT_DIR) : undefined,
    remote,
    url,
    soleSource: process.env[SOLE_SOURCE_VARIABLE],
    ageMs: process.uptime() * 1000,
  };
  const daemonPath = join(__dirname, '../lib/agent.js');
  const greeted = await startOrJoinSocket({ mode: MODE, ...invocation }, { daemonPath }).catch(
    (error: unknown) => report('warning', `using plain HTTP, because ${DhtError.from(error).message}`),
  );
  if (!greeted) return runHttpHelper(httpArgs);
  const outcome = await relay(greeted.socket);
  return typeof outcome === 'number' ? outcome : runHttpHelper(httpArgs, outcome);
}

run(process.argv.slice(2)).then(
  (status) => process.exit(status),
  (error: unknown) => {
    report('fatal', DhtError.from(error).message);
    process.exit(128);
  },
);
