// Compares a JWT's claims with the rules, and puts their values into grants.
import { printable } from '../../../../shared/bytes.ts';
import { DhtError } from '../../../../shared/errors.ts';
import { matchesWildcard } from '../../../../shared/wildcard.ts';
import { tryDecoding } from '../../../backend/records.ts';
import { repositoryName } from '../../../repository/name-index.ts';
import { parseGrant } from '../grants.ts';
import type { Condition, Rule } from './rules.ts';

const PLACEHOLDER = /\{([^{}\s]+)\}/g;

export type Claims = Record<string, unknown>;

export interface Match {
  rule: Rule;
  /** The rule's grants, with the values of the claims that they name. */
  grants: string[];
}

export function isFor(claims: Claims, { audience }: Rule): boolean {
  return [claims.aud].flat().includes(audience);
}

/**
 * The rules that grant something to a JWT with these claims. The first is the one that names the caller: that with the
 * highest scope, then that with the most conditions, and then the first by name.
 */
export function matchRules(rules: readonly Rule[], claims: Claims): Match[] {
  return rules
    .filter((rule) => claims.iss === rule.issuer && isFor(claims, rule))
    .filter(({ conditions }) => conditions.every((condition) => holds(condition, claims)))
    .map((rule) => ({ rule, grants: rule.grants.flatMap((grant) => fillGrant(grant, claims) ?? []) }))
    .filter(({ grants }) => grants.length > 0)
    .sort(
      (a, b) =>
        scopeRank(b) - scopeRank(a) ||
        b.rule.conditions.length - a.rule.conditions.length ||
        Buffer.from(a.rule.name).compare(Buffer.from(b.rule.name)),
    );
}

/** Checks a grant that may name claims, such as `write:builds/{repository}`, and returns it as it is stored. */
export function parseRuleGrant(text: string): string {
  const grant = printable(text);
  if (tryDecoding(() => parseGrant(text.replace(PLACEHOLDER, 'x'))) instanceof DhtError) {
    const advice =
      'use read, write or admin, a colon, and a repository pattern, such as "read:team/*" or "write:{repository}"';
    throw new DhtError('invalid-grant', `"${grant}" is not a grant`, { grant, advice });
  }
  // With "{owner}-*", the owner "a" would get the repositories of the owner "a-b".
  const parts = text.replace(PLACEHOLDER, '{}').split('/');
  if (parts.some((part) => part.includes('{}') && part.includes('*'))) {
    const advice = 'put a "/" between the claim and the "*"';
    throw new DhtError('invalid-grant', `with "${grant}", one value would cover others`, { grant, advice });
  }
  return text.replace(/^(\w+:)\//, '$1').replace(/\.git$/, '');
}

/** A list matches if one of its items does. */
function holds({ claim, pattern }: Condition, claims: Claims): boolean {
  return [valueOf(claims, claim)].flat().some((value) => {
    const text = textOf(value);
    return text !== undefined && matchesWildcard(pattern, text);
  });
}

/** Returns undefined unless each value is a repository's name or a part of one, and so has no wildcard. */
function fillGrant(grant: string, claims: Claims): string | undefined {
  let isComplete = true;
  const filled = grant.replace(PLACEHOLDER, (_, claim: string) => {
    const text = textOf(valueOf(claims, claim)) ?? '';
    isComplete &&= tryDecoding(() => repositoryName(text)) === text;
    return text;
  });
  return isComplete ? filled : undefined;
}

/** Claims have dots and slashes in their names, so only a leading slash starts a path, as in RFC 6901. */
function valueOf(claims: Claims, claim: string): unknown {
  const unescape = (part: string): string => part.replaceAll('~1', '/').replaceAll('~0', '~');
  let value: unknown = claims;
  for (const key of claim.startsWith('/') ? claim.slice(1).split('/').map(unescape) : [claim]) {
    if (typeof value !== 'object' || value === null || !Object.hasOwn(value, key)) return undefined;
    value = (value as Claims)[key];
  }
  return value;
}

function textOf(value: unknown): string | undefined {
  if (typeof value === 'string') return value;
  // Parsing has rounded a larger number, which may now equal another's id.
  const isExact = typeof value === 'number' && Math.abs(value) <= Number.MAX_SAFE_INTEGER;
  return isExact || typeof value === 'boolean' ? String(value) : undefined;
}

function scopeRank({ grants }: Match): number {
  return ['write:', 'admin:'].findLastIndex((scope) => grants.some((grant) => grant.startsWith(scope)));
}
