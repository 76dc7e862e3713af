import { existsSync } from 'node:fs';
import { resolve } from 'node:path';
import { text } from 'node:stream/consumers';
import { InvalidArgumentError, type Command } from 'commander';
import { DhtError } from '../../../shared/errors.ts';
import { count } from '../../../shared/format.ts';
import { withPassword } from '../../commands/sign-in.ts';
import { print } from '../output.ts';
import { withProgress } from '../progress-line.ts';
import { scopeOf } from '../scope.ts';
import { withAgent } from '../session.ts';

interface MirrorFlags {
  interval?: number;
  passwordStdin?: boolean;
  stop?: boolean;
}

export function addMirror(repo: Command): void {
  repo
    .command('mirror')
    .description('make a repository follow another host, and wait for the first sync')
    .argument('<url>', 'of the mirror, in the cluster')
    .argument('[upstream]', 'an HTTPS or SSH URL, which the node must be able to read')
    .option('--interval <seconds>', 'between polls; 60 by default', parseSeconds)
    .option('--password-stdin', "read the upstream's password or token from standard input")
    .option('--stop', 'stop following, and take pushes from now on')
    .action(
      async (target: string, given: string | undefined, { interval, passwordStdin, stop }: MirrorFlags) => {
        if (Boolean(given) === Boolean(stop))
          throw new DhtError('invalid-argument', "give either the upstream's URL or --stop");
        const upstream =
          given &&
          (passwordStdin ? await withPipedPassword(given) : existsSync(given) ? resolve(given) : given);
        return withAgent(async (client, signal) => {
          if (!upstream) {
            const { url } = await client.call('stopMirror', scopeOf(target), { signal });
            return print(`${url} is no longer a mirror, and takes pushes.`);
          }
          const params = { ...scopeOf(target), upstream, intervalSeconds: interval };
          const mirror = await withProgress((onProgress) =>
            client.call('mirrorRepository', params, { signal, onProgress }),
          );
          print(
            `${mirror.url} mirrors ${mirror.upstream}, and asks it every ${count(mirror.intervalSeconds, 'second')}.`,
            `In each clone, run: git dht register --via ${mirror.url}`,
            'To have it follow at once, add a webhook for pushes at the upstream:',
            `  URL:    ${mirror.webhook.url}`,
            `  Secret: ${mirror.webhook.secret}`,
          );
        });
      },
    );
}

async function withPipedPassword(upstream: string): Promise<string> {
  if (!/^https?:\/\//.test(upstream) || !URL.canParse(upstream))
    throw new DhtError(
      'invalid-argument',
      '--password-stdin needs an HTTPS URL; over SSH the node uses its own key',
    );
  const password = (await text(process.stdin)).trim();
  if (!password) throw new DhtError('invalid-argument', 'standard input has no password; pipe it in');
  return withPassword(upstream, password);
}

function parseSeconds(given: string): number {
  if (/^[1-9]\d{0,4}$/.test(given)) return Number(given);
  throw new InvalidArgumentError('Use a whole number of seconds, from 1 to 86400.');
}
