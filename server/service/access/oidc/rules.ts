// Stores the rules that say which JWTs get which grants.
import { randomBytes } from 'node:crypto';
import { DhtError } from '../../../../shared/errors.ts';
import type { Entry, MetadataStore } from '../../../backend/metadata-store.ts';
import { decodeEntry, encodeRecord, stored, tryDecoding, unixTime } from '../../../backend/records.ts';
import { requireRootRegion } from '../../../regions/records.ts';
import { ACCESS_MARK } from '../tokens.ts';

export const OIDC_RULES = 'oidc/';

export interface Condition {
  /** A claim's name, or a JSON Pointer to a nested one. */
  claim: string;
  pattern: string;
}

/** A rule never changes, so its id stands for its contents. */
export interface Rule {
  id: string;
  name: string;
  issuer: string;
  audience: string;
  conditions: Condition[];
  /** These may name claims, as in `write:{repository}`. */
  grants: string[];
  /** How long a connection may outlast the JWT that opened it. */
  graceSeconds: number;
  /** Unix seconds. */
  created: number;
}

/** Returns the rule's id. */
export async function addRule(meta: MetadataStore, rule: Omit<Rule, 'id' | 'created'>): Promise<string> {
  await requireRootRegion(meta);
  const value = encodeRecord(stored.OidcRule, { ...rule, created: unixTime() });
  for (;;) {
    const id = randomBytes(6).toString('hex');
    const key = OIDC_RULES + id;
    if (await meta.transact({ expect: [{ key, revision: 0 }], put: [{ key, value }, ACCESS_MARK] }))
      return id;
  }
}

/** Lists the oldest rule first. */
export async function listRules(meta: MetadataStore): Promise<Rule[]> {
  const rules: Rule[] = [];
  for await (const entry of meta.scan(OIDC_RULES)) rules.push(decodeRule(entry));
  return rules.sort((a, b) => a.created - b.created);
}

export async function revokeRule(meta: MetadataStore, id: string): Promise<Rule> {
  await requireRootRegion(meta);
  // The argument may be a whole JWT, so the message does not repeat it.
  if (!/^[0-9a-f]{12}$/.test(id))
    throw new DhtError('invalid-argument', 'a rule id is 12 hex digits; "oidc list" shows them');
  const entry = await meta.get(OIDC_RULES + id);
  if (!entry)
    throw new DhtError('oidc-rule-not-found', `there is no OIDC rule ${id}; "oidc list" shows them`, { id });
  await meta.transact({ expect: [], put: [ACCESS_MARK], delete: [entry.key] });
  return decodeRule(entry);
}

/** A record that cannot be read becomes a rule without grants, so that it can still be listed and revoked. */
function decodeRule(entry: Entry): Rule {
  const record = tryDecoding(() => decodeEntry(stored.OidcRule, entry));
  const { name, issuer, audience, conditions, grants, graceSeconds, created } =
    record instanceof DhtError ? new stored.OidcRule({ name: `(${record.message})` }) : record;
  const id = entry.key.slice(OIDC_RULES.length);
  return { id, name, issuer, audience, conditions, grants, graceSeconds, created };
}
