import type { Command } from 'commander';
import { printable } from '../../shared/bytes.ts';
import { parseGrant } from '../service/access/grants.ts';
import { addKeys, fingerprint, keyId, listKeys, revokeKey } from '../service/access/ssh-keys.ts';
import { ensureSshSecrets, replaceSshSecrets } from '../service/access/ssh-secrets.ts';
import type * as KeyFiles from '../ssh/key-files.ts';
import {
  announceNew,
  checkHolderName,
  describeExpiry,
  expiresOption,
  GRANT_HELP,
  listedTimes,
  NAME_HELP,
} from './credentials.ts';
import { addStoreOptions, readTextSetting, refuseNew, withStores, type StoreFlags } from './stores.ts';

/** It is loaded only by the commands that need it, since it loads ssh2. */
const keyFiles = (): Promise<typeof KeyFiles> => import('../ssh/key-files.ts');

export function addKey(program: Command): void {
  const key = program.command('key').description('manage access over SSH; running nodes follow at once');

  addStoreOptions(key.command('add'))
    .description('let a public key sign in; from the first one on, every request needs a key or a token')
    .argument('<name>', NAME_HELP)
    .argument('<public-key-file>', 'such as ~/.ssh/id_ed25519.pub; it may have several keys of one holder')
    .argument('<grant...>', GRANT_HELP)
    .addOption(expiresOption())
    .action(async (name: string, file: string, given: string[], flags: StoreFlags & { expires?: number }) => {
      checkHolderName(name);
      const holder = { name, grants: given.map(parseGrant), expires: flags.expires ?? 0 };
      const keys = (await keyFiles()).parsePublicKeys(readTextSetting(file, 'the public key file'));
      await withStores(flags, announceNew, ({ meta }) =>
        addKeys(
          meta,
          keys.map((each) => ({ ...each, ...holder })),
        ),
      );
      for (const { publicKey } of keys)
        console.log(`Added the key ${keyId(publicKey)} (${fingerprint(publicKey)}), of ${name}.`);
    });

  addStoreOptions(key.command('list'))
    .description('list the public keys')
    .option('--json', 'print JSON')
    .action((flags: StoreFlags & { json?: boolean }) =>
      withStores(flags, announceNew, async ({ meta }) => {
        const keys = (await listKeys(meta)).map(({ id, name, grants, publicKey, comment, ...times }) => ({
          id,
          name,
          grants,
          fingerprint: fingerprint(publicKey),
          comment,
          ...listedTimes(times),
        }));
        if (flags.json) return console.log(JSON.stringify({ keys }));
        if (keys.length === 0) console.log('There are no keys.');
        for (const { id, name, grants, expires, ...key } of keys) {
          const fields = [id, name, grants.join(' '), describeExpiry(expires), key.fingerprint, key.comment];
          console.log(printable(fields.join('  ').trimEnd()));
        }
      }),
    );

  addStoreOptions(key.command('revoke'))
    .description('delete a public key, and close the connections that use it')
    .argument('<id>', 'its id or fingerprint, from "key list"')
    .action((given: string, flags: StoreFlags) =>
      withStores(flags, refuseNew, async ({ meta }) => {
        const { id, name } = await revokeKey(meta, given);
        console.log(printable(`Revoked ${id}, of ${name}.`));
      }),
    );

  addStoreOptions(key.command('host'))
    .description("print the public host key of all nodes, for users' known_hosts")
    .option('--replace <private-key-file>', 'use this host key from the next start of each node on')
    .action(async (flags: StoreFlags & { replace?: string }) => {
      const { makeHostKey, publicHostKey } = await keyFiles();
      const given =
        flags.replace === undefined ? undefined : readTextSetting(flags.replace, 'the host key file');
      if (given !== undefined) publicHostKey(given);
      const { hostKey } = await withStores(flags, announceNew, async (stores) => {
        if (given) await replaceSshSecrets(stores, given);
        return ensureSshSecrets(stores, makeHostKey);
      });
      const { line, publicKey } = publicHostKey(hostKey);
      console.error(
        `The fingerprint is ${fingerprint(publicKey)}.${given ? ' Restart every node to use it.' : ''}`,
      );
      console.log(line);
    });
}
