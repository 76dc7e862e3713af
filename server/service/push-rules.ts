// The rules that an admin sets for a repository's pushes: a largest file size, restrictions of refs, and push checks.
import { randomBytes } from 'node:crypto';
import type { Logger } from 'pino';
import { Counter, Histogram, type Registry } from 'prom-client';
import { DhtError, hasReason } from '../../shared/errors.ts';
import type { Stores } from '../backend/installation.ts';
import { CheckRecords, type CheckSettings, type StoredCheck } from '../hooks/check-records.ts';
import { endpointChecks } from '../hooks/endpoint-checks.ts';
import { parseEndpoint, shownEndpoint, type EndpointClient } from '../hooks/endpoint-client.ts';
import { fileSizeCheck } from '../hooks/file-size.ts';
import { protectedRefsCheck } from '../hooks/protected-refs.ts';
import { restrictionsCheck, withoutRestrictions, withRestriction } from '../hooks/ref-restrictions.ts';
import type { PushCheck } from '../push/push.ts';
import type { Draft } from '../repository/draft.ts';
import type { RefRestriction } from '../repository/manifest.ts';
import type { Snapshot } from '../repository/snapshot.ts';
import type { RequestContext } from './request-context.ts';

const MAX_CHECKS = 8;
const DEFAULT_TIMEOUT_SECONDS = 30;
const MAX_TIMEOUT_SECONDS = 300;
const MAX_SECRET_BYTES = 1024;

interface Dependencies extends Pick<Stores, 'meta' | 'keyring'> {
  endpoints: EndpointClient;
  publicUrl: string | undefined;
  registry: Registry;
  log: Logger;
}

/** 0 and the empty string keep what a check has, and give a new one the default timeout and a random secret. */
interface NewCheck {
  endpoint: string;
  timeoutSeconds: number;
  secret: string;
  /** The cluster's URL as the admin reaches it. */
  rootUrl: string;
}

/** At most one of these is set. */
interface RuleChange {
  maxFileBytes?: number | null;
  restrict?: RefRestriction | null;
  unrestrict?: { patterns: string[] } | null;
  addCheck?: NewCheck | null;
  removeCheck?: string | null;
}

interface Changed {
  snapshot: Snapshot;
  checkId?: string;
  /** Only a secret that the node has just made. */
  secret?: string;
}

interface RuleList extends Omit<Changed, 'snapshot'> {
  maxFileBytes: number;
  restrictions: RefRestriction[];
  checks: {
    id: string;
    endpoint?: string;
    timeoutSeconds?: number;
    repositoryUrl?: string;
    problem?: string;
  }[];
  anonymous: boolean;
}

/** Changes and lists push rules, and gives the push processor the checks that enforce them. */
export class PushRules {
  /** In the order in which they run. */
  readonly checks: PushCheck[];
  private readonly records: CheckRecords;
  private readonly endpoints: EndpointClient;
  private readonly publicUrl: string | undefined;

  constructor({ meta, keyring, endpoints, publicUrl, registry, log }: Dependencies) {
    const records = (this.records = new CheckRecords({ meta, keyring }));
    this.endpoints = endpoints;
    this.publicUrl = publicUrl?.replace(/\/+$/, '');
    const answers = new Counter({
      name: 'git_dht_push_checks_total',
      help: 'Requests to the endpoints of push checks, by whether they accepted, refused or failed.',
      labelNames: ['outcome'],
      registers: [registry],
    });
    const times = new Histogram({
      name: 'git_dht_push_check_seconds',
      help: 'How long pushes waited for an endpoint.',
      buckets: [0.025, 0.1, 0.5, 2.5, 10, 30, 300],
      registers: [registry],
    });
    const asking = endpointChecks({
      meta,
      records,
      client: endpoints,
      urlOf: (check, name) => this.urlOf(check, name),
      log,
      onAnswer(outcome, seconds) {
        answers.inc({ outcome });
        times.observe(seconds);
      },
    });
    this.checks = [protectedRefsCheck, restrictionsCheck, fileSizeCheck, asking];
  }

  /** Makes the change, if there is one, and returns all the rules without their secrets. */
  async change(request: RequestContext, change: RuleChange): Promise<RuleList> {
    const { snapshot, ...changed } = await this.apply(request, await request.snapshot(), change);
    const { maxFileBytes, restrictions } = snapshot.manifest;
    const checks = (await this.checksOf(request, snapshot)).map((check) =>
      check.problem === undefined
        ? {
            id: check.id,
            endpoint: shownEndpoint(new URL(check.endpoint)),
            timeoutSeconds: check.timeoutSeconds,
            repositoryUrl: this.urlOf(check, snapshot.manifest.name),
          }
        : check,
    );
    const anonymous = !request.info.caller.token;
    return { ...changed, maxFileBytes, restrictions: [...restrictions], checks, anonymous };
  }

  private async apply(request: RequestContext, seen: Snapshot, change: RuleChange): Promise<Changed> {
    const { maxFileBytes, restrict, unrestrict, addCheck, removeCheck } = change;
    async function commit(details: object, edit: (draft: Draft) => unknown): Promise<Changed> {
      const { snapshot } = await request.repository.queue.commit(seen, edit);
      Object.assign(request.details, details);
      return { snapshot };
    }
    if (addCheck) return this.addCheck(request, seen, addCheck);
    if (typeof removeCheck === 'string') return this.removeCheck(request, seen, removeCheck);
    if (typeof maxFileBytes === 'number') {
      if (!Number.isSafeInteger(maxFileBytes))
        throw new DhtError(
          'invalid-argument',
          'the largest file size is too large; remove the limit instead',
        );
      return commit({ maxFileBytes }, (draft) => (draft.maxFileBytes = maxFileBytes));
    }
    if (restrict) {
      const restricted = { pattern: restrict.pattern, names: restrict.names };
      return commit(
        { restricted },
        (draft) => (draft.restrictions = withRestriction(draft.restrictions, restricted)),
      );
    }
    if (!unrestrict) return { snapshot: seen };
    const { patterns } = unrestrict;
    return commit(
      { unrestricted: patterns },
      (draft) => (draft.restrictions = withoutRestrictions(draft.restrictions, patterns)),
    );
  }

  private async addCheck(request: RequestContext, seen: Snapshot, given: NewCheck): Promise<Changed> {
    const url = parseEndpoint(given.endpoint);
    if (given.timeoutSeconds > MAX_TIMEOUT_SECONDS) {
      const message = `the timeout may be at most ${MAX_TIMEOUT_SECONDS} seconds`;
      throw new DhtError('invalid-argument', message, { limit: MAX_TIMEOUT_SECONDS });
    }
    if (Buffer.byteLength(given.secret) > MAX_SECRET_BYTES) {
      const message = `the secret may have at most ${MAX_SECRET_BYTES} bytes`;
      throw new DhtError('invalid-argument', message, { limit: MAX_SECRET_BYTES });
    }
    const rootUrl = request.rootUrl(given.rootUrl);
    await this.endpoints.check(url);
    const { repository, details } = request;
    const repositoryId = await repository.id();
    const readable = (await this.checksOf(request, seen)).filter((check) => check.problem === undefined);
    const known = readable.find(({ endpoint }) => endpoint === url.href);
    const checkId = known?.id ?? randomBytes(4).toString('hex');
    const secret = given.secret || (known?.secret ?? randomBytes(32).toString('hex'));
    const timeoutSeconds = given.timeoutSeconds || (known?.timeoutSeconds ?? DEFAULT_TIMEOUT_SECONDS);
    Object.assign(details, { addedCheck: checkId, endpoint: url.origin });
    await this.records.write(
      repositoryId,
      checkId,
      { endpoint: url.href, secret, timeoutSeconds, rootUrl },
      known?.revision ?? 0,
    );
    if (known) return { snapshot: seen, checkId };

    try {
      const { snapshot } = await repository.queue.commit(seen, (draft) => {
        if (draft.pushChecks.length >= MAX_CHECKS) {
          const message = `a repository may have at most ${MAX_CHECKS} push checks; remove one first`;
          throw new DhtError('too-large', message, { limit: MAX_CHECKS });
        }
        draft.pushChecks = [...draft.pushChecks, checkId];
      });
      return { snapshot, checkId, secret: given.secret ? undefined : secret };
    } catch (error) {
      // A record that stays does not count, and goes with its repository.
      if (!hasReason(error, 'outcome-unknown'))
        await this.records.delete(repositoryId, checkId).catch(() => {});
      throw error;
    }
  }

  /** `name` is a check's id, or its endpoint as it was given or as it is listed. */
  private async removeCheck(request: RequestContext, seen: Snapshot, name: string): Promise<Changed> {
    const href = URL.canParse(name) ? new URL(name).href : name;
    const checks = await this.checksOf(request, seen);
    const readable = checks.filter((check) => check.problem === undefined);
    const exact = checks.find(({ id }) => id === name) ?? readable.find(({ endpoint }) => endpoint === href);
    const found = exact
      ? [exact]
      : readable.filter(({ endpoint }) => shownEndpoint(new URL(endpoint)) === href);
    // The name may hold a password, so no message repeats it.
    const advice = '"git dht repo check list URL" shows the ids';
    if (found.length === 0) throw new DhtError('hook-not-found', 'there is no such push check', { advice });
    if (found.length > 1)
      throw new DhtError('invalid-argument', 'several push checks have that endpoint, so give an id', {
        advice,
      });

    const checkId = (request.details.removedCheck = found[0].id);
    const { snapshot } = await request.repository.queue.commit(seen, (draft) => {
      draft.pushChecks = draft.pushChecks.filter((id) => id !== checkId);
    });
    await this.records.delete(await request.repository.id(), checkId);
    return { snapshot, checkId };
  }

  /** The URL never comes from the push, or a pusher could have the token sent anywhere. */
  private urlOf({ rootUrl }: CheckSettings, name: string): string {
    return `${this.publicUrl ?? rootUrl}/${name}.git`;
  }

  private async checksOf(request: RequestContext, { manifest }: Snapshot): Promise<StoredCheck[]> {
    return this.records.readAll(await request.repository.id(), manifest.pushChecks);
  }
}
