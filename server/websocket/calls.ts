import { decodeText, printable, toByteString } from '../../shared/bytes.ts';
import { DhtError } from '../../shared/errors.ts';
import { fromHex } from '../../shared/git/object-id.ts';
import { TYPE_NAMES } from '../../shared/git/object.ts';
import type { Call } from '../../shared/rpc/call.ts';
import type { wire } from '../../shared/rpc/messages.ts';
import { startMirror, stopMirror } from '../mirror/set-up.ts';
import { listPacks, readCachedChunk } from '../fetch/cached-packs.ts';
import { deleteRepository } from '../repository/catalog.ts';
import { readHistory, restoreRef } from '../repository/history.ts';
import { setHead } from '../repository/set-head.ts';
import type { Visit } from '../service/visit.ts';
import { serveCreate, serveList, serveProtect, serveRename } from './catalog.ts';
import { optionalId } from './fields.ts';
import { listNodes, measureHealth } from './health.ts';
import { serveGc, serveRepack, serveScrub } from './housekeeping.ts';
import { serveRefs, serveSubscription } from './refs.ts';
import { serveFetch, servePush } from './transfers.ts';

type Kind = NonNullable<wire.Request['kind']>;
type Handlers = {
  [K in Kind]: (call: Call, visit: Visit, request: NonNullable<wire.Request[K]>) => Promise<void>;
};

const HANDLERS: Handlers = {
  refs: serveRefs,
  subscribe: serveSubscription,
  fetch: serveFetch,
  push: servePush,
  resolve: serveResolve,
  restore: serveRestore,
  list: serveList,
  repack: serveRepack,
  gc: serveGc,
  scrub: serveScrub,
  protect: serveProtect,
  create: (_, visit, request) => serveCreate(visit, request),
  rename: (_, visit, request) => serveRename(visit, request),
  delete: (_, { services, arrival }) => deleteRepository(services.meta, arrival.name),
  health: async (call, visit) => call.reply({ health: await measureHealth(visit) }),
  nodes: async (call, visit) => call.reply({ nodes: await listNodes(visit) }),
  history: async (call, visit, request) =>
    call.reply({ history: await readHistory(await visit.snapshot(), request) }),
  packs: async (call, visit) => call.reply({ packs: await listPacks(await visit.snapshot(), call.signal) }),
  chunk: async (call, visit, { packVersion, ordinal }) =>
    call.write(await readCachedChunk(await visit.snapshot(), packVersion, ordinal)),
  async mirror(call, visit, request) {
    if (!request.upstream) return stopMirror(visit);
    const job = { signal: call.signal, progress: (progress: string) => call.reply({ progress }) };
    await call.reply({ mirror: await startMirror(visit, request, job) });
  },
  async setHead(_, visit, request) {
    const seen = await visit.snapshot();
    await setHead(visit.repository, seen, toByteString(request.branch));
    visit.details.ref = decodeText(toByteString(request.branch));
  },
};

/** Does what a request of this kind asks. The caller ends the call. */
export function serveCall<K extends Kind>(
  kind: K,
  call: Call,
  visit: Visit,
  request: wire.Request,
): Promise<void> {
  return HANDLERS[kind](call, visit, request[kind]!);
}

async function serveResolve(call: Call, visit: Visit, request: wire.ResolveRequest): Promise<void> {
  const objects = await (await visit.snapshot()).objects();
  const prefix = request.prefix.toLowerCase();
  if (!/^[0-9a-f]{4,}$/.test(prefix) || prefix.length > objects.hash.length * 2) {
    throw new DhtError(
      'invalid-argument',
      `"${printable(prefix.slice(0, 80))}" is not the start of an id; give at least four hex digits`,
    );
  }
  const found = objects.startingWith(prefix);
  if (found.length === 0) throw new DhtError('object-not-found', `no object's id starts with ${prefix}`);
  if (found.length > 1)
    throw new DhtError('ambiguous-id', `${found.length} ids start with ${prefix}; give more digits`);
  await call.reply({ resolved: { id: objects.rawId(found[0]), type: TYPE_NAMES[objects.type(found[0])] } });
}

async function serveRestore(call: Call, visit: Visit, request: wire.RestoreRequest): Promise<void> {
  const seen = await visit.snapshot();
  const { id, snapshot } = await restoreRef(visit.repository, {
    snapshot: seen,
    name: toByteString(request.name),
    version: request.version,
    expectedId: optionalId(request.expectedId, seen.hash),
    who: visit.who(request.who),
  });
  Object.assign(visit.details, { ref: decodeText(toByteString(request.name)), newId: id });
  await call.reply({ restored: { id: fromHex(id), cursor: snapshot.cursor } });
}
