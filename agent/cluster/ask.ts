import { DhtError } from '../../shared/errors.ts';
import type { wire } from '../../shared/wire/messages.ts';
import type { Connection } from './connection.ts';

type ReplyKind = NonNullable<wire.Reply['kind']>;

/** Makes a call that has one answer, and returns it. */
export async function ask<Kind extends ReplyKind>(
  connection: Connection,
  request: wire.Request.$Properties,
  kind: Kind,
  signal?: AbortSignal,
): Promise<NonNullable<wire.Reply[Kind]>> {
  let answer: wire.Reply[Kind] | undefined;
  for await (const { reply } of await connection.open(request, signal)) answer = reply?.[kind] ?? answer;
  if (answer == null) throw new DhtError('CORRUPT', `the node ended its answer without "${kind}"`);
  return answer;
}
