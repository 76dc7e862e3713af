import { InvalidArgumentError, type Command } from 'commander';
import { printable } from '../../shared/bytes.ts';
import { parseRuleGrant } from '../service/access/oidc/claims.ts';
import { isSecure } from '../service/access/oidc/discovery.ts';
import { whyOpen } from '../service/access/oidc/open-rules.ts';
import { addRule, listRules, revokeRule, type Condition, type Rule } from '../service/access/oidc/rules.ts';
import { announceNew, checkHolderName, listedTimes, parseSeconds } from './credentials.ts';
import { addStoreOptions, invalidSetting, refuseNew, withStores, type StoreFlags } from './stores.ts';

const MAX_GRACE_SECONDS = 86_400;

interface AddFlags extends StoreFlags {
  issuer: string;
  audience: string;
  claim?: Condition[];
  grace?: number;
  allowAnySubject?: boolean;
}

export function addOidc(program: Command): void {
  const oidc = program
    .command('oidc')
    .description('let CI jobs sign in with their own JWTs; running nodes follow at once');

  addStoreOptions(oidc.command('add'))
    .description('add a rule; from the first one on, every request needs a JWT or a token')
    .argument('<name>', 'the ref history and the audit log will call its jobs "oidc:NAME"')
    .argument('<grant...>', 'as for a token, such as "read:team/*", or with a claim: "write:{repository}"')
    .requiredOption('--issuer <url>', 'the "iss" of the JWTs, exactly', parseIssuer)
    .requiredOption('--audience <text>', 'the "aud" of the JWTs; use this cluster\'s URL', parseAudience)
    .option('--claim <key=pattern>', 'a claim that must match, where * is anything; repeatable', addCondition)
    .option('--grace <time>', 'how long a transfer or connection may outlast its JWT, such as 1h', parseGrace)
    .option('--allow-any-subject', "accept a rule that may admit all of the issuer's users")
    .action(add);

  addStoreOptions(oidc.command('list'))
    .description('list the rules')
    .option('--json', 'print JSON')
    .action((flags: StoreFlags & { json?: boolean }) =>
      withStores(flags, announceNew, async ({ meta }) => {
        const rules = await listRules(meta);
        if (flags.json) return console.log(JSON.stringify({ rules: rules.map(toJson) }));
        if (rules.length === 0) console.log('There are no OIDC rules.');
        for (const rule of rules) console.log(describe(rule).map(printable).join('\n  '));
      }),
    );

  addStoreOptions(oidc.command('revoke'))
    .description('delete a rule, and close the connections that it has admitted')
    .argument('<id>', 'from "oidc list"')
    .action((id: string, flags: StoreFlags) =>
      withStores(flags, refuseNew, async ({ meta }) =>
        console.log(printable(`Revoked ${id}, of ${(await revokeRule(meta, id)).name}.`)),
      ),
    );
}

function add(name: string, given: string[], flags: AddFlags): Promise<void> {
  const { issuer, audience, claim: conditions = [], grace: graceSeconds = 0 } = flags;
  checkHolderName(name);
  if ([name, ...given].some((text) => /^[^:]+=/.test(text)))
    throw invalidSetting('give each condition a --claim of its own');
  const rule = { name, issuer, audience, conditions, grants: given.map(parseRuleGrant), graceSeconds };
  const problem = flags.allowAnySubject ? undefined : whyOpen(rule);
  if (problem) throw invalidSetting(`${problem}, or give --allow-any-subject if you mean it`);
  return withStores(flags, announceNew, async ({ meta }) => {
    const id = await addRule(meta, rule);
    console.error(`Added the rule. A job gives git its JWT for the audience ${audience} as the password.`);
    console.log(id);
  });
}

function toJson({ id, name, issuer, audience, conditions, grants, graceSeconds, created }: Rule): object {
  const claims = Object.fromEntries(conditions.map(({ claim, pattern }) => [claim, pattern]));
  return {
    id,
    name,
    issuer,
    audience,
    claims,
    grants,
    graceSeconds,
    ...listedTimes({ created, expires: 0 }),
  };
}

function describe({ id, name, issuer, audience, conditions, grants, graceSeconds }: Rule): string[] {
  return [
    [id, name, grants.join(' ')].join('  '),
    `issuer    ${issuer}`,
    `audience  ${audience}`,
    ...conditions.map(({ claim, pattern }) => `claim     ${claim}=${pattern}`),
    ...(graceSeconds > 0 ? [`grace     ${graceSeconds}s`] : []),
  ];
}

/** An issuer is compared as text, so it is stored as it was given. */
function parseIssuer(text: string, earlier?: string): string {
  refuseSecond(earlier);
  if (text.includes('/.well-known/')) throw new InvalidArgumentError('Leave out /.well-known/ and the rest.');
  if (/^https?:\/\/[^\s\p{Cc}@?#*\\]+$/u.test(text) && URL.canParse(text) && isSecure(new URL(text)))
    return text;
  throw new InvalidArgumentError('Use an https:// URL without a user or a query, or http:// on loopback.');
}

function parseAudience(text: string, earlier?: string): string {
  refuseSecond(earlier);
  if (/^[^\s*]+$/.test(text) && printable(text) === text) return text;
  throw new InvalidArgumentError('Use exact text without spaces or *, such as https://git.example.com.');
}

function refuseSecond(earlier: string | undefined): void {
  if (earlier !== undefined) throw new InvalidArgumentError('A rule has only one; add a rule for each.');
}

function addCondition(text: string, earlier: Condition[] = []): Condition[] {
  const [, claim, pattern] = /^([^\s=]+)=(\S(?:.*\S)?)$/.exec(text) ?? [];
  if (!claim || printable(text) !== text)
    throw new InvalidArgumentError('Use KEY=PATTERN, such as repository_owner_id=65 or "ref=refs/tags/*".');
  // Some would expect that either pattern is enough, and others that both must match.
  if (earlier.some((condition) => condition.claim === claim))
    throw new InvalidArgumentError('A rule has one pattern for a claim; add a rule for each.');
  return [...earlier, { claim, pattern }];
}

function parseGrace(text: string): number {
  const seconds = parseSeconds(text);
  if (seconds <= MAX_GRACE_SECONDS) return seconds;
  throw new InvalidArgumentError('Use at most 1d.');
}
