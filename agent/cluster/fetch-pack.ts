import { DhtError } from '../../shared/errors.ts';
import { fromHex, toHex, type ObjectId } from '../../shared/git/object-id.ts';
import type { Incoming } from '../../shared/wire/call.ts';
import type { wire } from '../../shared/wire/messages.ts';
import type { Connection } from './connection.ts';
import type { Exchange } from './exchange.ts';

export interface FetchRound {
  wants: ObjectId[];
  haves: ObjectId[];
  /** The other fields of the request. */
  options: Omit<wire.FetchRequest.$Properties, 'wants' | 'haves'>;
  /** The round is added to it. */
  exchange: Exchange;
  signal?: AbortSignal;
  /** Is given the node's progress lines. */
  onMessage?: (line: string) => void;
  /** Consumes the pack. It is not called if the plan says `retry`. */
  receive: (pack: AsyncIterable<Buffer>, plan: wire.FetchPlan.$Properties) => Promise<unknown>;
}

/** One round trip of a fetch. */
export async function fetchPack(
  connection: Connection,
  round: FetchRound,
): Promise<wire.FetchPlan.$Properties> {
  const { wants, haves, options, exchange, signal, onMessage, receive } = round;
  const call = await connection.open(
    { fetch: { ...options, wants: wants.map(fromHex), haves: haves.map(fromHex) } },
    signal,
  );
  const incoming = call[Symbol.asyncIterator]();
  const next = async (): Promise<Incoming | undefined> => {
    for (;;) {
      const item = await incoming.next();
      if (item.done) return undefined;
      if (item.value.data || item.value.reply.fetch) return item.value;
      if (item.value.reply.progress) onMessage?.(item.value.reply.progress);
    }
  };
  async function* pack(): AsyncGenerator<Buffer> {
    for (let item = await next(); item; item = await next()) if (item.data) yield item.data;
  }

  try {
    const plan = (await next())?.reply?.fetch;
    if (!plan) throw new DhtError('CORRUPT', 'the node answered a fetch without a plan');
    exchange.wants = [...new Set([...exchange.wants, ...wants])];
    exchange.haves = haves;
    exchange.unknownHaves.push(...(plan.unknownHaves ?? []).slice(0, 1000).map(toHex));
    if (plan.retry) return plan;
    exchange.objects += plan.objects ?? 0;
    exchange.explanation = plan.explanation ?? undefined;
    await receive(pack(), plan);
    return plan;
  } finally {
    call.cancel();
    exchange.roundTrips++;
    exchange.bytesSent += call.bytesSent;
    exchange.bytesReceived += call.bytesReceived;
  }
}
