// What the commands for tokens, SSH keys and other stored credentials have in common.
import { InvalidArgumentError, Option } from 'commander';
import { printable } from '../../shared/bytes.ts';
import { refuseMistypedFolder } from './mistyped-folder.ts';
import { invalidSetting } from './stores.ts';

const UNIT_SECONDS: Record<string, number> = { s: 1, m: 60, h: 3600, d: 86_400 };
const MAX_NAME_LENGTH = 100;

export const NAME_HELP = 'whose it is, as the ref history and the audit log will say';
export const GRANT_HELP = 'read, write or admin on a repository pattern, such as "write:team/*"';

/** `--expires`, whose value is the time of expiry in Unix seconds. */
export function expiresOption(): Option {
  return new Option('--expires <time>', 'how long it lasts, such as 12h or 90d').argParser(
    (text) => Math.ceil(Date.now() / 1000) + parseSeconds(text),
  );
}

export function parseSeconds(text: string): number {
  const [, amount, unit] = /^([1-9]\d{0,5})([smhd])$/.exec(text) ?? [];
  if (!amount) throw new InvalidArgumentError('Use a whole number and s, m, h or d, such as 90d.');
  return Number(amount) * UNIT_SECONDS[unit];
}

export function checkHolderName(name: string): void {
  const isGrant = /^(read|write|admin):/.test(name);
  if (name.trim() && name.length <= MAX_NAME_LENGTH && printable(name) === name && !isGrant) return;
  const message = `start with a name, of one line and at most ${MAX_NAME_LENGTH} characters, and then give the grants`;
  throw invalidSetting(message);
}

/** A first credential is often made before the first start, so a new installation is no error. */
export function announceNew(place: string, data?: string): void {
  if (data) refuseMistypedFolder(data);
  const advice = 'If you meant an existing one, check the flags: each installation has its own tokens.';
  console.error(
    printable(`warning: ${place} held no installation, so this makes a new, empty one. ${advice}`),
  );
}

/** The times of a credential as `--json` lists them. */
export function listedTimes(times: Record<'created' | 'expires', number>): {
  created: string;
  expires?: string;
} {
  const date = (seconds: number): string => new Date(seconds * 1000).toISOString().replace('.000', '');
  return { created: date(times.created), expires: times.expires ? date(times.expires) : undefined };
}

/** Words for the `expires` of `listedTimes`. */
export function describeExpiry(expires: string | undefined): string {
  if (!expires) return 'never expires';
  return `${Date.parse(expires) <= Date.now() ? 'expired' : 'expires'} ${expires}`;
}
