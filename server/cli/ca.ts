// The commands of a federation's authority.
import { InvalidArgumentError, type Command } from 'commander';
import { printable } from '../../shared/bytes.ts';
import { count, shellQuoted } from '../../shared/format.ts';
import { fingerprint, isoTime, REGION_NAME, Revocations } from '../../shared/identity/certificate.ts';
import { unixTime } from '../backend/records.ts';
import { Authority } from '../peers/authority.ts';
import { readPemFile, requireBlock } from '../peers/pem.ts';
import { revocationsKey, storeRevocations } from '../peers/stored-revocations.ts';
import { describeExpiry, expiresOption, listedTimes } from './credentials.ts';
import { addStoreOptions, invalidSetting, refuseNew, withStores, type StoreFlags } from './stores.ts';

const DEFAULT_LIFETIME_SECONDS = 365 * 86_400;
const CA_OPTION = ['--ca <dir>', 'the folder that "ca create" made'] as const;

export function addCa(program: Command): void {
  const ca = program.command('ca').description('manage the certificates that admit nodes to a federation');

  ca.command('create')
    .description("make a federation's authority")
    .requiredOption('--out <dir>', 'the folder for its key and records')
    .requiredOption('--root-region <name>', 'the region that records homes and issues tokens', parseRegion)
    .action(async (flags: { out: string; rootRegion: string }) => {
      const { publicKey, rootRegion } = await Authority.create(flags.out, flags.rootRegion);
      console.log(`Made the authority ${fingerprint(publicKey)}, whose root region is ${rootRegion}.`);
      console.log(printable(`Keep ${flags.out} secret and back it up. No node needs it.`));
    });

  ca.command('issue')
    .description('write a key and a certificate for --peer-cert; a running node takes up a replaced file')
    .requiredOption(...CA_OPTION)
    .requiredOption('--region <name>', "the node's region", parseRegion)
    .requiredOption('--out <file>', 'a new file, or the one to renew')
    .addOption(expiresOption())
    .addHelpText('after', '\nWithout --expires, a certificate lasts 365 days.')
    .action(async (flags: { ca: string; region: string; out: string; expires?: number }) => {
      const authority = await Authority.open(flags.ca);
      const expires = flags.expires ?? unixTime() + DEFAULT_LIFETIME_SECONDS;
      const { id, region } = await authority.issue(flags.region, expires, flags.out);
      console.log(`Issued the certificate ${id} for the region ${region}. It expires ${isoTime(expires)}.`);
    });

  ca.command('list')
    .description('list the issued certificates')
    .requiredOption(...CA_OPTION)
    .option('--json', 'print JSON')
    .action(list);

  addStoreOptions(ca.command('revoke'))
    .description("revoke a certificate; with a region's stores, also publish that")
    .argument('<id>', 'from "ca list"')
    .requiredOption(...CA_OPTION)
    .action(async (id: string, flags: StoreFlags & { ca: string }) => {
      const authority = await Authority.open(flags.ca);
      const { region } = await authority.revoke(id);
      const path = await authority.exportRevocations();
      console.log(`Revoked the certificate ${id}, of the region ${region}.`);
      if (flags.data ?? flags.meta ?? flags.chunks) return publish(path, flags);
      const command = `git-dht-node ca publish ${shellQuoted(path)} --data DIR`;
      console.log(printable(`No node knows that yet. With the stores of any one region, run: ${command}`));
    });

  addStoreOptions(ca.command('publish'))
    .description("give revocations to a region's nodes, which pass them on to all others")
    .argument('<file>', "revocations.pem from the authority's folder; it holds no secret")
    .action(publish);
}

async function list(flags: { ca: string; json?: boolean }): Promise<void> {
  const authority = await Authority.open(flags.ca);
  const revocations = await authority.revocations();
  const certificates = (await authority.certificates()).map(({ id, region, issued, expires }) => ({
    id,
    region,
    ...listedTimes({ created: issued, expires }),
    revoked: revocations.has(id),
  }));
  const { rootRegion, publicKey } = authority;
  if (flags.json)
    return console.log(JSON.stringify({ authority: fingerprint(publicKey), rootRegion, certificates }));
  if (certificates.length === 0) console.log('There are no certificates.');
  for (const { id, region, expires, revoked } of certificates)
    console.log([id, region, revoked ? 'revoked' : describeExpiry(expires)].join('  '));
}

async function publish(path: string, flags: StoreFlags): Promise<void> {
  const given = await readPemFile(path, 'give the revocations.pem that "ca revoke" wrote', (text) => {
    const bytes = requireBlock(text, 'GIT DHT REVOCATIONS');
    const revocations = Revocations.parse(bytes);
    if (!revocations) throw new Error('its list is damaged');
    return revocations;
  });
  await withStores(flags, refuseNew, async ({ meta }) => {
    if (!(await meta.get(revocationsKey(given.authority)))) {
      const problem = `no node of the authority ${fingerprint(given.authority)} has run on these stores`;
      throw invalidSetting(`${problem}, so nothing was published; give the stores of one of its regions`);
    }
    const { size } = await storeRevocations(meta, given.authority, given.bytes);
    console.log(`The region holds ${count(size, 'revocation')} now. Its running nodes tell all others.`);
  });
}

function parseRegion(text: string): string {
  if (REGION_NAME.test(text)) return text;
  throw new InvalidArgumentError('Use up to 63 letters, digits, ".", "_" and "-", such as eu-west.');
}
