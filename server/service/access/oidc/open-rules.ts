// Finds the rules that would admit strangers, because anyone can get a JWT for any audience from a public issuer.
import type { Rule } from './rules.ts';

/** Every JWT of an issuer has these, so they tell no subject from another. */
const COMMON_CLAIMS = /^\/?(iss|aud|exp|nbf|iat|jti)$/;
const EXACT = /^[^*]+$/;
/** The owner's whole name comes before any wildcard. */
const OWNER_FIRST = /^[^*/]+(\/|$)/;

/** For each public issuer, the claims that name an account, and the patterns that match only one account. */
const PUBLIC_ISSUERS = new Map<string, Record<string, RegExp>>([
  [
    'https://token.actions.githubusercontent.com',
    {
      repository_owner_id: EXACT,
      repository_owner: EXACT,
      repository_id: EXACT,
      repository: OWNER_FIRST,
      enterprise_id: EXACT,
      enterprise: EXACT,
      workflow_ref: OWNER_FIRST,
      sub: /^repo:[^*/]+\//,
    },
  ],
  [
    'https://gitlab.com',
    {
      namespace_id: EXACT,
      namespace_path: OWNER_FIRST,
      project_id: EXACT,
      project_path: OWNER_FIRST,
      job_namespace_id: EXACT,
      job_namespace_path: OWNER_FIRST,
      job_project_id: EXACT,
      job_project_path: OWNER_FIRST,
      sub: /^project_path:[^*/]+\//,
    },
  ],
]);

/** Says why the rule may admit anyone who has an account with its issuer, and what to do. Otherwise it returns undefined. */
export function whyOpen({ issuer, conditions }: Pick<Rule, 'issuer' | 'conditions'>): string | undefined {
  const loose = conditions.find(({ pattern }) => pattern.includes('*') && !/[\p{L}\p{N}]/u.test(pattern));
  if (loose) return `the pattern in "${loose.claim}=${loose.pattern}" names nobody in particular; narrow it`;
  const accounts = PUBLIC_ISSUERS.get(issuer);
  if (!accounts) {
    if (conditions.some(({ claim }) => !COMMON_CLAIMS.test(claim))) return undefined;
    return `this rule would admit everyone who can get a JWT from ${issuer}; add a condition such as --claim sub=SUBJECT`;
  }
  const claims = Object.entries(accounts);
  const isNarrow = conditions.some(({ claim, pattern }) =>
    claims.some(([name, oneAccount]) => name === claim.replace(/^\//, '') && oneAccount.test(pattern)),
  );
  if (isNarrow) return undefined;
  return `this rule would admit the jobs of other customers of ${issuer}; name your account, as with --claim ${claims[0][0]}=NUMBER`;
}
