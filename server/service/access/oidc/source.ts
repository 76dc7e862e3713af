import type { Logger } from 'pino';
import type { DhtError } from '../../../../shared/errors.ts';
import type { MetadataStore } from '../../../backend/metadata-store.ts';
import type { CredentialSource } from '../authenticator.ts';
import { Caller } from '../caller.ts';
import { isFor, matchRules } from './claims.ts';
import { Issuer, type KeyTimes } from './issuer.ts';
import { checkForm, checkTimes, findJwts, findSigningKey, invalidJwt, shownClaim, type Jwt } from './jwt.ts';
import { listRules, type Rule } from './rules.ts';
import { Sessions } from './sessions.ts';

const MINUTE_MS = 60_000;
const MAX_SUBJECT_LENGTH = 1000;

export interface OidcSettings extends KeyTimes {
  /** How often the keys of open connections are checked. */
  checkMs: number;
  maxCachedJwts: number;
}

/** docs/oidc.md states these. */
const DEFAULT_SETTINGS: OidcSettings = {
  freshMs: 4 * MINUTE_MS,
  checkMs: MINUTE_MS,
  staleMs: 60 * MINUTE_MS,
  gapMs: 3000,
  timeoutMs: 8000,
  maxCachedJwts: 10_000,
};

/**
 * Admits the holder of a JWT by the stored OIDC rules, which `refresh` reads. Until `stopping` aborts, it revokes the
 * callers whose rule is gone, or whose issuer no longer lists the key that signed their JWT.
 */
export class OidcSource implements CredentialSource {
  private rules: Rule[] = [];
  /** Has only the issuers that a rule names, so that no other is contacted. */
  private issuers = new Map<unknown, Issuer>();
  private readonly sessions: Sessions;
  private readonly settings: OidcSettings;

  constructor(
    private readonly meta: MetadataStore,
    private readonly log: Logger,
    private readonly stopping: AbortSignal,
    settings: Partial<OidcSettings> = {},
  ) {
    this.settings = { ...DEFAULT_SETTINGS, ...settings };
    this.sessions = new Sessions(this.settings.maxCachedJwts);
    const timer = setInterval(() => this.checkKeys(), this.settings.checkMs).unref();
    stopping.addEventListener('abort', () => clearInterval(timer));
  }

  /** The audience alone says whom a JWT is for. A Git host's own passwords may come from an issuer that a rule names. */
  recognizes(presented: string): boolean {
    return this.findOwn(presented) !== undefined;
  }

  refusalOf(presented: string): DhtError | undefined {
    const jwt = findJwts(presented).at(0);
    if (!jwt) return undefined;
    return this.issuers.has(jwt.claims.iss) ? wrongAudience(jwt) : unknownIssuer(jwt);
  }

  async authenticate(presented: string): Promise<Caller> {
    const jwt = this.findOwn(presented)!;
    const issuer = this.issuers.get(jwt.claims.iss);
    if (!issuer) throw unknownIssuer(jwt);
    if (!this.rules.some((rule) => rule.issuer === jwt.claims.iss && isFor(jwt.claims, rule)))
      throw wrongAudience(jwt);
    checkForm(jwt);
    checkTimes(jwt);
    const keys = await issuer.current();
    const known = this.sessions.get(jwt);
    if (known && keys.has(known.key)) return known.caller;
    // The issuer may have begun to sign with a new key.
    const key = (await findSigningKey(jwt, keys)) ?? (await findSigningKey(jwt, await issuer.download()));
    if (key !== undefined) return this.admit(jwt, issuer, key);
    throw invalidJwt('the JWT is not signed with a current key of its issuer', 'get a new one');
  }

  async refresh(): Promise<void> {
    const rules = (await listRules(this.meta)).filter(({ grants }) => grants.length > 0);
    const ids = new Set(rules.map(({ id }) => id));
    if (ids.size === this.rules.length && this.rules.every(({ id }) => ids.has(id))) return;
    const { issuers, settings, log, stopping } = this;
    this.rules = rules;
    this.issuers = new Map(
      rules.map(({ issuer }) => [issuer, issuers.get(issuer) ?? new Issuer(issuer, settings, log, stopping)]),
    );
    for (const { caller, ruleIds } of this.sessions.live())
      if (!ruleIds.every((id) => ids.has(id))) caller.revoke('the OIDC rule has been revoked');
    // A new rule may grant more to a JWT that has been seen.
    this.sessions.clearCache();
  }

  private findOwn(presented: string): Jwt | undefined {
    const { rules } = this;
    if (rules.length === 0) return undefined;
    return findJwts(presented).find(({ claims }) => rules.some((rule) => isFor(claims, rule)));
  }

  /** This does not wait for anything, so no `refresh` can come between reading the rules and adding the session. */
  private admit(jwt: Jwt, issuer: Issuer, key: string): Caller {
    const refusedFrom = checkTimes(jwt);
    // Another request with this JWT may have been quicker.
    const known = this.sessions.get(jwt);
    if (known?.key === key) return known.caller;
    const { sub, iss } = jwt.claims;
    const matches = matchRules(this.rules, jwt.claims);
    if (matches.length === 0) {
      const advice = 'have the operator compare its claims with "git-dht-node oidc list"';
      throw invalidJwt(`no OIDC rule matches the JWT with the subject ${shownClaim(sub)}`, advice);
    }
    const rules = matches.map(({ rule }) => rule);
    const ruleIds = rules.map(({ id }) => id);
    const subject = typeof sub === 'string' ? sub.slice(0, MAX_SUBJECT_LENGTH) : undefined;
    const caller = new Caller({
      kind: 'OIDC sign-in',
      id: rules[0].id,
      // A job can choose parts of its claims, such as its branch, so the name has none of them.
      name: `oidc:${rules[0].name}`,
      grants: matches.flatMap(({ grants }) => grants),
      expires: refusedFrom + Math.min(...rules.map(({ graceSeconds }) => graceSeconds)),
      audited: { rules: ruleIds, issuer: iss, subject },
    });
    this.sessions.add(jwt, { caller, issuer, key, ruleIds });
    return caller;
  }

  /** An open connection sends its JWT only once, so nothing else would notice that its key has been withdrawn. */
  private checkKeys(): void {
    for (const { caller, issuer, key } of this.sessions.live()) {
      issuer.current().then(
        (keys) => keys.has(key) || caller.revoke("the JWT's key has been withdrawn; get a new JWT"),
        () => caller.revoke("the JWT's issuer has been out of reach for too long; try again"),
      );
    }
  }
}

function unknownIssuer({ claims }: Jwt): DhtError {
  const advice = 'its operator can add a rule with "git-dht-node oidc add"';
  return invalidJwt(`this cluster does not know the JWT's issuer (${shownClaim(claims.iss)})`, advice);
}

function wrongAudience({ claims }: Jwt): DhtError {
  const advice = "ask the issuer for a JWT with the audience that the cluster's operator has chosen";
  return invalidJwt(`the JWT's audience (${shownClaim(claims.aud)}) is not this cluster's`, advice);
}
