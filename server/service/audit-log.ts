import { decodeText } from '../../shared/bytes.ts';
import type { DhtError } from '../../shared/errors.ts';
import type { Operation } from './access/operations.ts';
import type { RefUpdate, Refusals } from '../repository/ref-transaction.ts';
import type { Visit } from './visit.ts';

const FORMAT = 1;
/** These come many to one user action, or on a timer. Their refusals are still recorded. */
const ROUTINE: readonly Operation[] = ['chunk', 'health', 'metrics'];
/** The ref history has all of them. */
const MAX_REFS_LISTED = 100;

/** Who did what to which repository, as one line of JSON each. */
export class AuditLog {
  constructor(private readonly write: (line: string) => void) {}

  visit({ arrival, details, transfer, failure }: Visit): void {
    const { operation, name, caller, address } = arrival;
    if (!failure && ROUTINE.includes(operation)) return;
    const who = { who: caller.token?.name ?? 'anonymous', token: caller.token?.id, address };
    this.record({
      ...who,
      operation,
      repository: name,
      transfer,
      ...details,
      outcome: failure?.code ?? 'OK',
    });
  }

  refusedEntry(address: string | undefined, { code }: DhtError): void {
    this.record({ address, operation: 'authenticate', outcome: code });
  }

  private record(fields: object): void {
    this.write(`${JSON.stringify({ format: FORMAT, time: new Date().toISOString(), ...fields })}\n`);
  }
}

/** Notes a push's outcome for the audit log and the metrics. */
export function notePush(visit: Visit, updates: readonly RefUpdate[], refusals: Refusals): void {
  visit.transfer = 'push';
  visit.details.refCount = updates.length;
  visit.details.refs = updates.slice(0, MAX_REFS_LISTED).map(({ name, oldId, newId }, place) => ({
    ref: decodeText(name),
    oldId,
    newId,
    refusal: refusals[place],
  }));
}
