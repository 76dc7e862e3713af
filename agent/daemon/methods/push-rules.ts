// The methods that manage a repository's push rules. Each passes one request on to a node.
import { withoutCredentials } from '../../../shared/protocol/git-url.ts';
import type { wire } from '../../../shared/rpc/messages.ts';
import type { Scope } from '../../client/cluster-api.ts';
import type { PushRuleMethods, PushRules } from '../../client/push-rules-api.ts';
import type { Connection } from '../../remote/connection.ts';
import { findClusterRoot } from '../../remote/discovery.ts';
import { endedBefore, request } from '../../remote/request.ts';
import type { ScopeResolver } from '../scope-resolver.ts';
import { fullName } from './administration.ts';
import { invalidParameter, type CallContext, type Handlers } from './handler.ts';

type Change = wire.PushRulesRequest.$Properties;

const isText = (value: unknown): boolean => typeof value === 'string' && value !== '';
const isTextList = (value: unknown): boolean =>
  Array.isArray(value) && value.length > 0 && value.every(isText);

export function pushRuleMethods(scopes: Pick<ScopeResolver, 'forOne'>): Handlers<keyof PushRuleMethods> {
  const send = (scope: Scope, change: Change, { signal }: CallContext): Promise<wire.PushRules> =>
    scopes.forOne(scope, (connection) => ask(connection, change, signal));

  return {
    pushRules: async (scope, call) => toRules(await send(scope, {}, call)),

    async setMaxFileSize({ bytes, ...scope }, call) {
      if (!Number.isSafeInteger(bytes) || bytes < 0)
        throw invalidParameter('bytes', 'a whole number, or 0 for no limit');
      return toRules(await send(scope, { maxFileBytes: bytes }, call));
    },

    async restrictRefs({ pattern, names, ...scope }, call) {
      if (!isText(pattern)) throw invalidParameter('pattern', 'a pattern of refs');
      if (!isTextList(names)) throw invalidParameter('names', 'a list of one or more names');
      return toRules(await send(scope, { restrict: { pattern: fullName(pattern), names } }, call));
    },

    async unrestrictRefs({ patterns, ...scope }, call) {
      if (!isTextList(patterns)) throw invalidParameter('patterns', 'a list of one or more patterns of refs');
      return toRules(await send(scope, { unrestrict: { patterns: patterns.map(fullName) } }, call));
    },

    async addPushCheck({ endpoint, timeoutSeconds, secret, ...scope }, { signal }) {
      if (!isText(endpoint)) throw invalidParameter('endpoint', 'an HTTP URL');
      if (secret !== undefined && !isText(secret)) throw invalidParameter('secret', 'text that is not empty');
      if (
        timeoutSeconds !== undefined &&
        !(Number.isInteger(timeoutSeconds) && timeoutSeconds > 0 && timeoutSeconds < 2 ** 32)
      )
        throw invalidParameter('timeoutSeconds', 'a whole number of seconds');
      const rules = await scopes.forOne(scope, async (connection) => {
        const rootUrl = withoutCredentials(await findClusterRoot(connection.url, signal, connection.gitDir));
        return ask(connection, { addCheck: { endpoint, timeoutSeconds, secret, rootUrl } }, signal);
      });
      return { ...toRules(rules), id: rules.checkId, ...(rules.secret && { secret: rules.secret }) };
    },

    async removePushCheck({ check, ...scope }, call) {
      if (!isText(check)) throw invalidParameter('check', 'the id or the endpoint of a push check');
      const rules = await send(scope, { removeCheck: check }, call);
      return { ...toRules(rules), id: rules.checkId };
    },
  };
}

async function ask(connection: Connection, pushRules: Change, signal: AbortSignal): Promise<wire.PushRules> {
  const { reply } = await request(connection, { pushRules }, { signal });
  if (!reply?.pushRules) throw endedBefore('the push rules');
  return reply.pushRules;
}

function toRules({ maxFileBytes, restrictions, checks, anonymous }: wire.PushRules): PushRules {
  return {
    ...(maxFileBytes > 0 && { maxFileBytes }),
    restrictions: restrictions.map(({ pattern, names }) => ({ pattern, names })),
    checks: checks.map(({ id, endpoint, timeoutSeconds, repositoryUrl, problem }) => ({
      id,
      endpoint,
      timeoutSeconds,
      repositoryUrl,
      ...(problem && { problem }),
    })),
    anonymous,
  };
}
