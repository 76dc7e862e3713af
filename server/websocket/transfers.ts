import { toByteString } from '../../shared/bytes.ts';
import { fromHex, hashAlgorithm } from '../../shared/git/object-id.ts';
import { TimeSlice } from '../../shared/async/time-slice.ts';
import type { Call } from '../../shared/rpc/call.ts';
import type { wire } from '../../shared/rpc/messages.ts';
import { answerFetch, type FetchRequest } from '../fetch/answer.ts';
import { deepen } from '../fetch/deepen.ts';
import { checkFetchSize, checkLimit } from '../limits.ts';
import { push } from '../push/push.ts';
import { notePush } from '../service/audit-log.ts';
import type { Visit } from '../service/visit.ts';
import { idsIn, optionalId } from './fields.ts';

const KEEPALIVE_MS = 30_000;

export async function serveFetch(call: Call, visit: Visit, message: wire.FetchRequest): Promise<void> {
  checkFetchSize(visit.services.limits, message);
  const snapshot = await visit.snapshot();
  const objects = await snapshot.objects();
  const { depth, deepenRelative, deepenSince, filter, thin, includeTags } = message;
  const request: FetchRequest = {
    ...{ depth, deepenRelative, deepenSince, filter, thin, includeTags, offsetDeltas: true },
    wants: idsIn(message.wants, snapshot.hash),
    haves: idsIn(message.haves, snapshot.hash),
    shallows: idsIn(message.shallows, snapshot.hash),
    deepenNot: message.deepenNot.map(toByteString),
  };
  const unknownHaves = request.haves.filter((id) => objects.find(id) === undefined).map(fromHex);
  if (unknownHaves.length > 0 && !message.done) return call.reply({ fetch: { unknownHaves, retry: true } });

  const { signal } = call;
  if (message.progress) await call.reply({ progress: 'Choosing objects\r' });
  const deepening = await deepen(snapshot, request, new TimeSlice(signal));
  // An empty line of progress tells the client that the work goes on.
  const keepalive = setInterval(() => void call.reply({ progress: '' }).catch(() => {}), KEEPALIVE_MS);
  const answering = answerFetch(visit.services, { snapshot, request, deepening, signal });
  const answer = await answering.finally(() => clearInterval(keepalive));
  const { explanation } = answer;
  if (message.progress) {
    await call.reply({ progress: `Choosing objects: ${answer.objects} (${explanation.strategy}), done.\n` });
  }
  const shallows = deepening.shallows.map((commit) => objects.rawId(commit));
  const unshallows = deepening.unshallows.map((commit) => objects.rawId(commit));
  await call.reply({ fetch: { unknownHaves, shallows, unshallows, objects: answer.objects, explanation } });
  visit.transfer = 'fetch';
  for await (const data of answer.pack) await call.write(data);
}

export async function servePush(call: Call, visit: Visit, message: wire.PushRequest): Promise<void> {
  checkLimit(visit.services.limits, 'haves', message.assumed.length);
  const hash = hashAlgorithm(message.objectFormat || 'sha1');
  const seen = await visit.snapshotForPush(hash);
  const objects = await seen.objects();
  const unknownAssumed = idsIn(message.assumed, hash)
    .filter((id) => objects.find(id) === undefined)
    .map(fromHex);
  if (unknownAssumed.length > 0) return call.reply({ push: { unknownAssumed } });

  const updates = message.updates.map(({ name, oldId, newId }) => ({
    name: toByteString(name),
    oldId: optionalId(oldId, hash),
    newId: optionalId(newId, hash),
  }));
  async function* input(): AsyncGenerator<Buffer> {
    for await (const { data } of call) if (data) yield data;
  }
  const who = visit.who(message.who);
  const request = {
    snapshot: seen,
    updates,
    atomic: message.atomic,
    who,
    input: input(),
    signal: call.signal,
  };
  const { refusals, snapshot } = await push(visit.repository, request);
  notePush(visit, updates, refusals);
  const results = message.updates.map(({ name }, place) => ({ name, refusal: refusals[place] }));
  await call.reply({ push: { results, cursor: snapshot.cursor } });
}
