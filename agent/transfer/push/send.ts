import { DhtError } from '../../../shared/errors.ts';
import { PACK_HEADER_BYTES } from '../../../shared/pack/entry.ts';
import type { Call } from '../../../shared/rpc/call.ts';
import type { wire } from '../../../shared/rpc/messages.ts';
import type { Connection } from '../../remote/connection.ts';
import type { Exchange } from '../exchange.ts';
import { boundedAnswer } from '../../git/limits.ts';
import { NO_GRAFTS } from '../negotiation/local-history.ts';
import type { GitConfig } from '../../git/config.ts';
import { toLines } from '../../git/run.ts';
import type { Repository } from '../../git/repository.ts';
import type { Contents } from './contents.ts';

export interface Sender {
  repository: Repository;
  config: GitConfig;
  connection: Connection;
  signal?: AbortSignal;
  /** Is given the progress text of `git pack-objects` and of the node, in pieces, as for a terminal. */
  onMessage?: (text: string) => void;
}

/**
 * One round trip of a push, which is added to `exchange`. The pack follows the request without waiting. The
 * push goes to another node only if its own fails while it cannot have had all of it.
 */
export function sendPush(
  sender: Sender,
  request: wire.PushRequest.$Properties,
  pack: Contents['pack'],
  exchange: Exchange,
): Promise<wire.PushResult.$Properties> {
  const state = { sentAll: false };
  return sender.connection.withFailover(
    () => sendOnce(sender, request, pack, exchange, state),
    () => !state.sentAll,
  );
}

async function sendOnce(
  sender: Sender,
  request: wire.PushRequest.$Properties,
  pack: Contents['pack'],
  exchange: Exchange,
  state: { sentAll: boolean },
): Promise<wire.PushResult.$Properties> {
  const call = await sender.connection.open({ push: request }, sender.signal);
  const answered = new AbortController();
  exchange.objects = 0;
  const upload = (async () => {
    const last = pack && (await writePack(call, { ...sender, signal: answered.signal }, pack, exchange));
    call.signal.throwIfAborted();
    state.sentAll = true;
    if (last) await call.write(last);
    call.end();
  })().catch((error: unknown) => answered.signal.aborted || call.fail(DhtError.from(error)));
  try {
    for await (const { reply } of boundedAnswer(call)) {
      if (reply?.push) return reply.push;
      if (reply?.progress) sender.onMessage?.(reply.progress);
    }
    throw new DhtError('malformed-answer', 'the node answered a push without a result');
  } catch (cause) {
    const error = DhtError.from(cause);
    if (!state.sentAll || error.code !== 'UNAVAILABLE') throw error;
    const doubt = 'the push may have been applied, which "git ls-remote" will show';
    throw new DhtError(error.code, `${error.message}; ${doubt}`, { cause });
  } finally {
    answered.abort();
    call.cancel();
    await upload;
    exchange.roundTrips++;
    exchange.bytesSent += call.bytesSent;
    exchange.bytesReceived += call.bytesReceived;
  }
}

/** Returns the pack's last part unsent, without which no node can apply the push. */
async function writePack(
  call: Call,
  { repository, config, signal, onMessage }: Sender,
  { lines, revs }: NonNullable<Contents['pack']>,
  exchange: Exchange,
): Promise<Buffer | undefined> {
  const args = ['pack-objects', '--stdout', '--delta-base-offset', onMessage ? '--all-progress' : '-q'];
  // A partial clone may lack the bases. What else it lacks came from a remote, and the node checks that it has it.
  if (revs) args.push('--revs', config.partial ? '--missing=allow-any' : '--thin');
  let header = Buffer.alloc(0);
  let last: Buffer | undefined;
  const options = { input: toLines(lines), env: NO_GRAFTS, signal, onStderr: onMessage };
  for await (const part of repository.stream(args, options)) {
    if (header.length < PACK_HEADER_BYTES) {
      header = Buffer.concat([header, part.subarray(0, PACK_HEADER_BYTES)]);
      if (header.length >= PACK_HEADER_BYTES) exchange.objects = header.readUInt32BE(8);
    }
    if (last) await call.write(last);
    last = part;
  }
  return last;
}
