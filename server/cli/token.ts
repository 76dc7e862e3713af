import { InvalidArgumentError, type Command } from 'commander';
import { printable } from '../../shared/bytes.ts';
import { parseGrant } from '../service/access/grants.ts';
import { createToken, listTokens, revokeToken, tokenId, type Token } from '../service/access/tokens.ts';
import { refuseMistypedFolder } from './mistyped-folder.ts';
import { addStoreOptions, invalidSetting, refuseNew, withStores, type StoreFlags } from './stores.ts';

const UNIT_SECONDS: Record<string, number> = { s: 1, m: 60, h: 3600, d: 86_400 };
const MAX_NAME_LENGTH = 100;

export function addToken(program: Command): void {
  const token = program.command('token').description('manage access; running nodes follow at once');

  addStoreOptions(token.command('create'))
    .description('print a new token; from the first one on, every request needs one')
    .argument('<name>', 'whose it is, as the ref history and the audit log will say')
    .argument('<grant...>', 'read, write or admin on a repository pattern, such as "write:team/*"')
    .option('--expires <time>', 'how long it lasts, such as 12h or 90d', parseDuration)
    .action((name: string, given: string[], flags: StoreFlags & { expires?: number }) => {
      const isGrant = /^(read|write|admin):/.test(name);
      if (!name.trim() || name.length > MAX_NAME_LENGTH || printable(name) !== name || isGrant) {
        const message = `start with a name, of one line and at most ${MAX_NAME_LENGTH} characters, and then give the grants`;
        throw invalidSetting(message);
      }
      const grants = given.map(parseGrant);
      const expires = flags.expires ? Math.ceil(Date.now() / 1000) + flags.expires : 0;
      return withStores(flags, announceNew, async ({ meta }) => {
        const text = await createToken(meta, { name, grants, expires });
        console.error(
          `Made the token ${tokenId(text)}. It is shown only now; give it to git as the password.`,
        );
        console.log(text);
      });
    });

  addStoreOptions(token.command('list'))
    .description('list the tokens, without their secrets')
    .option('--json', 'print JSON')
    .action((flags: StoreFlags & { json?: boolean }) =>
      withStores(flags, announceNew, async ({ meta }) => {
        const tokens = (await listTokens(meta)).map(listed);
        if (flags.json) return console.log(JSON.stringify({ tokens }));
        if (tokens.length === 0) console.log('There are no tokens.');
        for (const { id, name, grants, expires } of tokens) {
          const end = expires && `${Date.parse(expires) <= Date.now() ? 'expired' : 'expires'} ${expires}`;
          console.log(printable([id, name, grants.join(' '), end ?? 'never expires'].join('  ')));
        }
      }),
    );

  addStoreOptions(token.command('revoke'))
    .description('delete a token, and close the connections that use it')
    .argument('<id>', 'from "token list"')
    .action((id: string, flags: StoreFlags) =>
      withStores(flags, refuseNew, async ({ meta }) =>
        console.log(printable(`Revoked ${id}, of ${(await revokeToken(meta, id)).name}.`)),
      ),
    );
}

/** A first token is often made before the first start, so a new installation is no error. */
function announceNew(place: string, data?: string): void {
  if (data) refuseMistypedFolder(data);
  const advice = 'If you meant an existing one, check the flags: each installation has its own tokens.';
  console.error(
    printable(`warning: ${place} held no installation, so this makes a new, empty one. ${advice}`),
  );
}

type ListedToken = Pick<Token, 'id' | 'name' | 'grants'> & { created: string; expires?: string };

function listed({ id, name, grants, created, expires }: Token): ListedToken {
  const date = (seconds: number): string => new Date(seconds * 1000).toISOString().replace('.000', '');
  return { id, name, grants, created: date(created), expires: expires ? date(expires) : undefined };
}

function parseDuration(text: string): number {
  const [, amount, unit] = /^([1-9]\d{0,5})([smhd])$/.exec(text) ?? [];
  if (!amount) throw new InvalidArgumentError('Use a whole number and s, m, h or d, such as 90d.');
  return Number(amount) * UNIT_SECONDS[unit];
}
