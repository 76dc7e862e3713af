import type { Command } from 'commander';
import { printable } from '../../shared/bytes.ts';
import { parseGrant } from '../service/access/grants.ts';
import { createToken, listTokens, revokeToken, tokenId } from '../service/access/tokens.ts';
import {
  announceNew,
  checkHolderName,
  describeExpiry,
  expiresOption,
  GRANT_HELP,
  listedTimes,
  NAME_HELP,
} from './credentials.ts';
import { addStoreOptions, refuseNew, withStores, type StoreFlags } from './stores.ts';

export function addToken(program: Command): void {
  const token = program.command('token').description('manage access; running nodes follow at once');

  addStoreOptions(token.command('create'))
    .description('print a new token; from the first one on, every request needs one')
    .argument('<name>', NAME_HELP)
    .argument('<grant...>', GRANT_HELP)
    .addOption(expiresOption())
    .action((name: string, given: string[], flags: StoreFlags & { expires?: number }) => {
      checkHolderName(name);
      const grants = given.map(parseGrant);
      return withStores(flags, announceNew, async ({ meta }) => {
        const text = await createToken(meta, { name, grants, expires: flags.expires ?? 0 });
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
        const tokens = (await listTokens(meta)).map(({ id, name, grants, ...times }) => ({
          id,
          name,
          grants,
          ...listedTimes(times),
        }));
        if (flags.json) return console.log(JSON.stringify({ tokens }));
        if (tokens.length === 0) console.log('There are no tokens.');
        for (const { id, name, grants, expires } of tokens)
          console.log(printable([id, name, grants.join(' '), describeExpiry(expires)].join('  ')));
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
