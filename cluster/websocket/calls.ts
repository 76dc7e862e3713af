import { printable, toByteString } from '../../shared/bytes.ts';
import { DhtError } from '../../shared/errors.ts';
import { fromHex } from '../../shared/git/object-id.ts';
import { TYPE_NAMES } from '../../shared/git/object.ts';
import type { Call } from '../../shared/wire/call.ts';
import type { wire } from '../../shared/wire/messages.ts';
import { listPacks, readCachedChunk } from '../repository/cached-packs.ts';
import { readHistory, restoreRef } from '../repository/history.ts';
import { repack } from '../repository/repack.ts';
import type { Repository } from '../repository/repository.ts';
import { setHead } from '../repository/set-head.ts';
import { identityIn, optionalId } from './fields.ts';
import { measureHealth } from './health.ts';
import { serveRefs, serveSubscription } from './refs.ts';
import { serveFetch, servePush } from './transfers.ts';

/** Does what a request asks. The caller ends the call. */
export async function serveCall(call: Call, repository: Repository, request: wire.Request): Promise<void> {
  if (request.refs) return serveRefs(call, repository, request.refs);
  if (request.subscribe) return serveSubscription(call, repository, request.subscribe);
  if (request.fetch) return serveFetch(call, repository, request.fetch);
  if (request.push) return servePush(call, repository, request.push);
  if (request.resolve) return serveResolve(call, repository, request.resolve);
  if (request.restore) return serveRestore(call, repository, request.restore);
  if (request.setHead) return setHead(repository, toByteString(request.setHead.branch));
  if (request.health) return call.reply({ health: await measureHealth(repository) });
  if (request.history)
    return call.reply({ history: await readHistory(await repository.snapshot(), request.history) });
  if (request.packs) return call.reply({ packs: await listPacks(await repository.snapshot(), call.signal) });
  if (request.chunk) {
    const { packVersion, ordinal } = request.chunk;
    return call.write(await readCachedChunk(await repository.snapshot(), packVersion, ordinal));
  }
  if (request.repack) {
    const snapshot = await repack(repository, {
      progress: (progress) => call.reply({ progress }),
      signal: call.signal,
    });
    return call.reply({ packs: await listPacks(snapshot, call.signal) });
  }
  throw new DhtError('UNSUPPORTED', 'this node does not know that request; upgrade the node');
}

async function serveResolve(call: Call, repository: Repository, request: wire.ResolveRequest): Promise<void> {
  const objects = await (await repository.snapshot()).objects();
  const prefix = request.prefix.toLowerCase();
  if (!/^[0-9a-f]{4,}$/.test(prefix) || prefix.length > objects.hash.length * 2) {
    throw new DhtError(
      'INVALID',
      `"${printable(prefix.slice(0, 80))}" is not the start of an id; give at least four hex digits`,
    );
  }
  const found = objects.startingWith(prefix);
  if (found.length === 0) throw new DhtError('MISSING_OBJECT', `no object's id starts with ${prefix}`);
  if (found.length > 1)
    throw new DhtError('AMBIGUOUS', `${found.length} ids start with ${prefix}; give more digits`);
  await call.reply({ resolved: { id: objects.rawId(found[0]), type: TYPE_NAMES[objects.type(found[0])] } });
}

async function serveRestore(call: Call, repository: Repository, request: wire.RestoreRequest): Promise<void> {
  const seen = await repository.snapshot();
  const { id, snapshot } = await restoreRef(repository, {
    snapshot: seen,
    name: toByteString(request.name),
    version: request.version,
    expectedId: optionalId(request.expectedId, seen.hash),
    who: identityIn(request.who),
  });
  await call.reply({ restored: { id: fromHex(id), cursor: snapshot.cursor } });
}
