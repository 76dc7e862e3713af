// Asks the endpoints of a repository's push checks whether a push may go ahead.
import type { Logger } from 'pino';
import { decodeText } from '../../shared/bytes.ts';
import { DhtError } from '../../shared/errors.ts';
import { VERSION } from '../../shared/version.ts';
import type { MetadataStore } from '../backend/metadata-store.ts';
import type { PushCheck } from '../push/push.ts';
import type { ReceivedPush } from '../push/received-push.ts';
import type { ValidUpdate } from '../repository/ref-transaction.ts';
import { encodeCheckRequest, MAX_ANSWER_BYTES, parseCheckAnswer, type Verdict } from './check-messages.ts';
import type { CheckRecords, CheckSettings, StoredCheck } from './check-records.ts';
import { signatureHeaders, type EndpointClient } from './endpoint-client.ts';
import { withPushToken, type PushToken } from './pending-pushes.ts';

/** An endpoint has `refused` if it refuses any ref, and `failed` if it gives no verdict. */
export type CheckOutcome = 'accepted' | 'refused' | 'failed';

interface Dependencies {
  meta: MetadataStore;
  records: CheckRecords;
  client: EndpointClient;
  /** The URL at which an endpoint reaches a repository. */
  urlOf(check: CheckSettings, name: string): string;
  onAnswer(outcome: CheckOutcome, seconds: number): void;
  log: Logger;
}

/**
 * Asks the endpoints one after another, each about the updates that nothing has refused so far. It must be the last
 * check. A mirror's sync is exempt.
 */
export function endpointChecks(dependencies: Dependencies): PushCheck {
  return async (push) => {
    if (push.request.mirroring) return undefined;
    if (push.latest.manifest.pushChecks.length > 0) await askAll(dependencies, push);
    const asked = push.latest.manifest.pushChecks;
    return (_, { pushChecks }) =>
      pushChecks.every((id) => asked.includes(id))
        ? undefined
        : 'a push check was added during this push; push again';
  };
}

async function askAll(dependencies: Dependencies, push: ReceivedPush): Promise<void> {
  const { meta, records } = dependencies;
  await push.refresh();
  let updates = await push.dryRun();
  const { manifest } = push.latest;
  if (updates.length === 0 || manifest.pushChecks.length === 0) return;
  const checks = await records.readAll(await push.repository.id(), manifest.pushChecks);
  const seconds = checks.reduce(
    (sum, check) => sum + (check.problem === undefined ? check.timeoutSeconds : 0),
    0,
  );
  const audited: object[] = [];
  if (push.request.details) push.request.details.checks = audited;

  await withPushToken(meta, push, seconds, async (token) => {
    for (const check of checks) {
      const start = performance.now();
      const outcome = apply(
        dependencies,
        push,
        check.id,
        await ask(dependencies, push, { check, updates, token }),
      );
      const milliseconds = performance.now() - start;
      dependencies.onAnswer(outcome, milliseconds / 1000);
      audited.push({ id: check.id, outcome, milliseconds: Math.round(milliseconds), token: token.id });
      if (outcome !== 'accepted') updates = await push.dryRun();
      if (updates.length === 0) break;
    }
  });
}

/** Resolves to the endpoint's verdict, or to why there is none. That names no more of the endpoint than its origin. */
async function ask(
  dependencies: Dependencies,
  push: ReceivedPush,
  { check, updates, token }: { check: StoredCheck; updates: ValidUpdate[]; token: PushToken },
): Promise<Verdict | string> {
  if (check.problem !== undefined) return check.problem;
  const { signal } = push.request;
  const url = new URL(check.endpoint);
  const repositoryUrl = dependencies.urlOf(check, push.repository.name);
  const body = await encodeCheckRequest({ push, updates, check, repositoryUrl, token: token.text });
  const headers = { 'user-agent': `git-dht/${VERSION}`, ...signatureHeaders(check.secret, body) };
  const limits = { timeoutMs: check.timeoutSeconds * 1000, maxAnswerBytes: MAX_ANSWER_BYTES };
  try {
    const answer = await dependencies.client.post(url, { body, headers, signal, ...limits });
    const verdict = parseCheckAnswer(answer, updates);
    return typeof verdict === 'string' ? `the answer of ${url.origin} ${verdict}` : verdict;
  } catch (error) {
    signal.throwIfAborted();
    return DhtError.from(error).message;
  }
}

function apply(
  { log }: Dependencies,
  push: ReceivedPush,
  id: string,
  verdict: Verdict | string,
): CheckOutcome {
  if (typeof verdict === 'string') {
    log.warn({ repository: push.repository.name, check: id, problem: verdict }, 'a push check failed');
    push.notes.push('A push check gave no verdict, which counts as a refusal. Try again, or tell an admin.');
    push.refuse(({ oldId, newId }) =>
      oldId === newId ? undefined : `the push check ${id} failed: ${verdict}`,
    );
    return 'failed';
  }
  push.notes.push(...verdict.lines);
  push.refuse(({ name }) => {
    const reason = verdict.reasons.get(decodeText(name));
    // Git gives some reasons a meaning, such as "up to date", so an endpoint's words never stand alone.
    return reason === undefined ? undefined : `refused by a push check${reason && `: ${reason}`}`;
  });
  return verdict.reasons.size > 0 ? 'refused' : 'accepted';
}
