import { decodeText } from '../../shared/bytes.ts';
import type { DhtError } from '../../shared/errors.ts';
import type { RefUpdate, Refusals } from '../repository/ref-transaction.ts';
import type { Caller } from './access/caller.ts';
import type { Operation } from './access/grants.ts';
import type { RequestContext, RequestInfo } from './request-context.ts';

const FORMAT = 1;
/** These are recorded only if they fail, because a timer or one user action makes many of them. */
const ROUTINE: readonly Operation[] = ['chunk', 'packIndex', 'health', 'metrics'];
/** A line lists only so many of a push's refs. The ref history has them all. */
const MAX_REFS_LISTED = 100;

/** Records who did what to which repository, as one line of JSON for each request. */
export class AuditLog {
  /** Without `write`, nothing is recorded. */
  constructor(private readonly write?: (line: string) => void) {}

  recordRequest({ info, details, transfer, failure }: RequestContext): void {
    const { operation, name, caller, address } = info;
    if (!this.write || (!failure && ROUTINE.includes(operation))) return;
    this.record({
      ...holderOf(caller),
      address,
      operation,
      repository: name,
      transfer,
      ...details,
      outcome: failure?.code ?? 'OK',
    });
  }

  recordFailedAuthentication(address: string | undefined, { code }: DhtError): void {
    this.record({ address, operation: 'authenticate', outcome: code });
  }

  /** Records an SSH command that was refused before it came to a repository. */
  recordRefusedCommand(
    { caller, address }: Pick<RequestInfo, 'caller' | 'address'>,
    { code, data }: DhtError,
  ): void {
    this.record({
      ...holderOf(caller),
      address,
      operation: 'sshCommand',
      command: data?.command,
      outcome: code,
    });
  }

  private record(fields: object): void {
    this.write?.(`${JSON.stringify({ format: FORMAT, time: new Date().toISOString(), ...fields })}\n`);
  }
}

function holderOf({ token }: Caller): object {
  return { who: token?.name ?? 'anonymous', token: token?.id, ...token?.audited };
}

/** Notes a push's outcome for the audit log and the metrics. */
export function notePush(request: RequestContext, updates: readonly RefUpdate[], refusals: Refusals): void {
  request.transfer = 'push';
  request.details.refCount = updates.length;
  request.details.refs = updates.slice(0, MAX_REFS_LISTED).map(({ name, oldId, newId }, index) => ({
    ref: decodeText(name),
    oldId,
    newId,
    refusal: refusals[index],
  }));
}
