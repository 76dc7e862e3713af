import { DhtError } from '../../shared/errors.ts';
import { fromHex, toHex, type ObjectId } from '../../shared/git/object.ts';
import type { Incoming } from '../../shared/rpc/call.ts';
import type { wire } from '../../shared/rpc/messages.ts';
import { boundedAnswer } from '../git/limits.ts';
import type { Connection } from '../remote/connection.ts';
import { endedBefore } from '../remote/request.ts';
import { countRoundTrip, type Exchange } from './exchange.ts';

/** A fetch may take any time, but times out if the node sends nothing for this long. */
const SILENCE_MS = 300_000;

export interface FetchRound {
  wants: ObjectId[];
  haves: ObjectId[];
  /** The other fields of the request. */
  options: Omit<wire.FetchRequest.$Properties, 'wants' | 'haves'>;
  /** The round's statistics are added to it. */
  exchange: Exchange;
  signal?: AbortSignal;
  silenceMs?: number;
  /** Called with each of the node's progress lines. */
  onMessage?: (line: string) => void;
  /** Consumes the pack. It is not called if the plan says `retry`, and is called again after a failover. */
  receive: (pack: AsyncIterable<Buffer>, plan: wire.FetchPlan.$Properties) => Promise<unknown>;
  /** Returns false once `receive` has done something that it could not do again. */
  repeatable?: () => boolean;
}

/** Runs one round trip of a fetch. If the node fails, the round starts again on another. */
export function fetchPack(connection: Connection, round: FetchRound): Promise<wire.FetchPlan.$Properties> {
  return connection.withFailover(() => fetchOnce(connection, round), round.repeatable);
}

async function fetchOnce(connection: Connection, round: FetchRound): Promise<wire.FetchPlan.$Properties> {
  const { wants, haves, options, exchange, signal, silenceMs = SILENCE_MS, onMessage, receive } = round;
  const fetch = { progress: true, ...options, wants: wants.map(fromHex), haves: haves.map(fromHex) };
  const call = await connection.open({ fetch }, signal);
  const incoming = boundedAnswer(call);
  const message = `the fetch timed out: the node went silent for ${silenceMs / 1000} s`;
  const data = { url: connection.displayUrl, timeoutMs: silenceMs };
  const timeOut = (): void => call.fail(new DhtError('timed-out', message, data));
  async function* planAndData(): AsyncGenerator<Incoming, undefined> {
    for (;;) {
      const timer = setTimeout(timeOut, silenceMs);
      const item = await incoming.next().finally(() => clearTimeout(timer));
      if (item.done) return;
      if (item.value.data || item.value.reply.fetch) yield item.value;
      if (item.value.reply?.progress) onMessage?.(item.value.reply.progress);
    }
  }
  const items = planAndData();
  async function* pack(): AsyncGenerator<Buffer> {
    for await (const { data } of items) if (data) yield data;
  }

  try {
    const plan = (await items.next()).value?.reply?.fetch;
    if (!plan) throw endedBefore('the plan of the fetch');
    exchange.wants = [...new Set([...exchange.wants, ...wants])];
    exchange.haves = haves;
    const unknown = (plan.unknownHaves ?? []).slice(0, haves.length).map(toHex);
    exchange.unknownHaves = [...new Set([...exchange.unknownHaves, ...unknown])];
    if (plan.retry) {
      exchange.falsePositives += plan.unknownHaves?.length ?? 0;
      return plan;
    }
    await receive(pack(), plan);
    exchange.objects += plan.objects ?? 0;
    exchange.explanation = plan.explanation ?? undefined;
    return plan;
  } finally {
    call.cancel();
    countRoundTrip(exchange, call);
  }
}
