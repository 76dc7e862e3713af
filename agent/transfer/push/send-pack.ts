import { DhtError } from '../../../shared/errors.ts';
import { PACK_HEADER_BYTES } from '../../../shared/pack/entry.ts';
import type { Call } from '../../../shared/rpc/call.ts';
import type { wire } from '../../../shared/rpc/messages.ts';
import { boundedAnswer } from '../../git/limits.ts';
import { toLines } from '../../git/run.ts';
import { isRegionFailure, lacksHome } from '../../remote/region-choice.ts';
import { endedBefore } from '../../remote/request.ts';
import { countRoundTrip, type Exchange, type TransferContext } from '../exchange.ts';
import { NO_GRAFTS } from '../negotiation/local-history.ts';
import type { PackPlan } from './pack-plan.ts';

export interface SendContext extends TransferContext {
  /** Called with pieces of the progress text of `git pack-objects` and of the node, as for a terminal. */
  onMessage?: (text: string) => void;
}

/**
 * Runs one round trip of a push, and counts it in `exchange`. The pack follows the request without waiting. If the
 * node fails, the push moves to another only if the first cannot have received the whole pack. A push that
 * was refused because its region cannot reach the home, or because the home has moved, is sent again too.
 */
export function sendPack(
  context: SendContext,
  request: wire.PushRequest.$Properties,
  pack: PackPlan['pack'],
  exchange: Exchange,
): Promise<wire.PushResult.$Properties> {
  let sentAll = false;
  const sendOnce = async (): Promise<wire.PushResult.$Properties> => {
    sentAll = false;
    const call = await context.connection.open({ push: request }, context.signal);
    const answered = new AbortController();
    exchange.objects = 0;
    const upload = (async () => {
      const last = pack && (await writePack(call, { ...context, signal: answered.signal }, pack, exchange));
      call.signal.throwIfAborted();
      sentAll = true;
      if (last) await call.write(last);
      call.end();
    })().catch((error: unknown) => answered.signal.aborted || call.fail(DhtError.from(error)));
    try {
      for await (const { reply } of boundedAnswer(call)) {
        if (reply?.push) return reply.push;
        if (reply?.progress) context.onMessage?.(reply.progress);
      }
      throw endedBefore('the result of the push');
    } catch (cause) {
      const error = DhtError.from(cause);
      if (!sentAll || error.code !== 'UNAVAILABLE' || isRegionFailure(error)) throw error;
      throw error.withMessage(`${error.message}; the push may have been applied, check with "git ls-remote"`);
    } finally {
      answered.abort();
      call.cancel();
      await upload;
      countRoundTrip(exchange, call);
    }
  };
  const repeatable = (error: unknown): boolean => lacksHome(error) || (!sentAll && !isRegionFailure(error));
  return context.connection.withFailover(sendOnce, repeatable);
}

/** Sends the pack except for its last part, which it returns. No node can apply the push without that part. */
async function writePack(
  call: Call,
  { repository, config, signal, onMessage }: SendContext,
  { lines, revs }: NonNullable<PackPlan['pack']>,
  exchange: Exchange,
): Promise<Buffer | undefined> {
  const args = ['pack-objects', '--stdout', '--delta-base-offset', onMessage ? '--all-progress' : '-q'];
  // A partial clone may lack delta bases. Any other missing object came from a remote, and the node checks for it.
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
