// Maps each request of wire.proto to a service, and the service's result to replies.
import { fromByteString, toByteString } from '../../shared/bytes.ts';
import { DhtError } from '../../shared/errors.ts';
import { fromHex, toHex } from '../../shared/git/object.ts';
import type { RefRecord } from '../../shared/reftable/records.ts';
import type { Call } from '../../shared/rpc/call.ts';
import type { wire } from '../../shared/rpc/messages.ts';
import { isCached } from '../cache/cache.ts';
import { listPacks, openCachedChunk, readCachedIndex } from '../fetch/cached-packs.ts';
import { isProtected } from '../hooks/protected-refs.ts';
import { readHistory } from '../repository/history.ts';
import type { Problems } from '../repository/problems.ts';
import type { JobControl } from '../repository/repository.ts';
import type { Administration } from '../service/administration.ts';
import type { CachedCalls } from '../service/cache/agents.ts';
import type { Health } from '../service/health.ts';
import type { ManualMaintenance } from '../service/maintenance.ts';
import type { PushRules } from '../service/push-rules.ts';
import { resolveId, sendRefs, subscribe, type RefReader } from '../service/reads.ts';
import type { RegionAdministration } from '../service/regions/administration.ts';
import type { RequestContext } from '../service/request-context.ts';
import type { Transfers } from '../service/transfers.ts';
import type { WebhookAdministration } from '../service/webhooks.ts';

const KEEPALIVE_MS = 30_000;
const REPOSITORIES_PER_PAGE = 500;

export type CallKind = NonNullable<wire.Request['kind']>;
/** A handler sends the replies of a call. The endpoint ends the call. */
export type CallHandlers = {
  [Kind in CallKind]: (
    call: Call,
    request: RequestContext,
    message: NonNullable<wire.Request[Kind]>,
  ) => Promise<void>;
};

interface CalledServices {
  transfers: Transfers;
  admin: Administration;
  maintenance: ManualMaintenance;
  health: Health;
  problems: Problems;
  cached: CachedCalls;
  rules: PushRules;
  webhooks: WebhookAdministration;
  /** Only a node of a federation has this. */
  regions: RegionAdministration | undefined;
}

export function callHandlers(services: CalledServices): CallHandlers {
  const { transfers, admin, maintenance, health, problems, cached, rules, webhooks, regions } = services;
  /** A cached copy is in no region but the node's. */
  const regionsOf = ({ info }: RequestContext): RegionAdministration | undefined =>
    info.host ? undefined : regions;
  const requireRegions = (): RegionAdministration => {
    if (regions) return regions;
    const advice = 'its operator must start it with --peer-cert';
    throw new DhtError('not-federated', 'this node is not in a federation of regions', { advice });
  };
  const refReader = (call: Call, request: RequestContext, message: wire.RefsRequest): RefReader => ({
    prefixes: message.prefixes.map(toByteString),
    since: message.since,
    filters: message.filters,
    signal: call.signal,
    send: (page) =>
      call.reply({
        refs: { ...page, refs: page.refs.map(encodeRef), problems: request.problemsIn(problems) },
      }),
  });
  return {
    refs: async (call, request, message) =>
      sendRefs(await cached.snapshot(request, call.signal), refReader(call, request, message)),
    subscribe(call, request, message) {
      const [{ host }, reader] = [request.info, refReader(call, request, message)];
      return isCached(host) ? cached.subscribe(request, host, reader) : subscribe(request, reader, problems);
    },
    async resolve(call, request, { prefix }) {
      const resolved = await resolveId(await cached.snapshot(request, call.signal), prefix);
      await cached.admit(request, [toHex(resolved.id)], call.signal);
      await call.reply({ resolved });
    },
    async history(call, request, { name, pageToken, search, atMost, limit }) {
      const query = { name: toByteString(name), pageToken: toByteString(pageToken), search, atMost, limit };
      const snapshot = await cached.snapshot(request, call.signal);
      const page = await readHistory(snapshot, query);
      const entries = page.entries.map((entry) => ({
        ...entry,
        name: fromByteString(entry.name),
        oldId: fromHex(entry.oldId ?? ''),
        newId: fromHex(entry.newId ?? ''),
        protected: isProtected(entry.name, snapshot.manifest.protectedRefs),
      }));
      const mirror = snapshot.manifest.upstream !== '';
      const readOnly = !request.info.caller.may('write', request.info.name);
      await call.reply({
        history: { entries, nextPageToken: fromByteString(page.nextPageToken), readOnly, mirror },
      });
    },
    async packs(call, request) {
      // A copy's cached pack may hold objects that the host does not show to this caller.
      const packs = (await cached.admit(request, [], call.signal))
        ? {}
        : await listPacks(await request.snapshot(), call.signal);
      const repackDenied = !request.info.caller.may('admin', request.info.name);
      await call.reply({ packs: { ...packs, repackDenied } });
    },
    chunk: (call, request, message) =>
      transfers.withMemoryForPart(call.signal, async () => {
        const { data, starts } = await openCachedChunk(await request.snapshot('objects'), message);
        if (starts) await call.reply({ chunkEntries: { starts } });
        for await (const piece of data) await call.write(piece);
      }),
    packIndex: (call, request, message) =>
      transfers.withMemoryForPart(call.signal, async () => {
        const snapshot = await request.snapshot('objects');
        for await (const piece of readCachedIndex(snapshot, message)) await call.write(piece);
      }),

    async fetch(call, request, message) {
      const client = message.progress ? withProgress(call) : { signal: call.signal };
      // An empty line of progress tells the client that the work goes on.
      const keepalive = setInterval(() => void call.reply({ progress: '' }).catch(() => {}), KEEPALIVE_MS);
      try {
        const result = await cached.admit(request, message.wants.map(toHex), call.signal);
        message.depth = await cached.allowedDepth(request, message.depth, message.shallows);
        const { pack, ...plan } = await transfers.fetch(request, message, client);
        clearInterval(keepalive);
        await call.reply({ fetch: plan });
        for await (const data of pack ?? []) await call.write(data);
        if (pack) cached.countFetch(request, result, call.bytesSent);
      } finally {
        clearInterval(keepalive);
      }
    },
    async push(call, request, message) {
      const result = await transfers.push(request, message, { input: dataOf(call), signal: call.signal });
      if ('unknownAssumed' in result) return call.reply({ push: result });
      const results = message.updates.map(({ name }, index) => ({ name, refusal: result.refusals[index] }));
      await call.reply({ push: { results, cursor: result.snapshot.cursor, notes: result.notes } });
    },

    create: (_, request, { objectFormat }) => admin.create(request, objectFormat),
    rename: (_, request, { newName }) => admin.rename(request, newName),
    delete: (_, request) => admin.delete(request),
    setHead: (_, request, { branch, unborn }) => admin.setHead(request, toByteString(branch), unborn),
    accept: async (call, request, message) =>
      call.reply({ accepted: { ids: await admin.accept(request, message) } }),
    protect: async (call, request, message) =>
      call.reply({ protectedRefs: { patterns: await admin.protect(request, message) } }),
    pushRules: async (call, request, message) =>
      call.reply({ pushRules: await rules.change(request, message) }),
    async list(call, request, { prefix }) {
      const repositories = [];
      for await (const summary of admin.list(request, prefix)) {
        call.signal.throwIfAborted();
        if (repositories.push(summary) === REPOSITORIES_PER_PAGE)
          await call.reply({ list: { repositories: repositories.splice(0) } });
      }
      await call.reply({ list: { repositories } });
    },
    async restore(call, request, { name, version, expectedId, who }) {
      const restore = { name: toByteString(name), version, expectedId, who, signal: call.signal };
      const { id, snapshot } = await admin.restore(request, restore);
      await call.reply({ restored: { id: fromHex(id), cursor: snapshot.cursor } });
    },
    async mirror(call, request, message) {
      if (!message.upstream) return admin.stopMirror(request, message.withoutLfs, withProgress(call));
      await call.reply({ mirror: await admin.startMirror(request, message, withProgress(call)) });
    },
    hooks: async (call, request, message) => call.reply({ hooks: await webhooks.serve(request, message) }),

    repack: async (call, request) =>
      call.reply({ packs: await maintenance.repack(request, withProgress(call)) }),
    scrub: async (call, request) =>
      call.reply({ scrub: await maintenance.scrub(request, withProgress(call)) }),
    async gc(call, request, { purge }) {
      const { files, ...removed } = await maintenance.gc(request, purge, withProgress(call));
      const warning = [removed.warning, purge.length > 0 && regions?.purgeWarning].filter(Boolean).join('; ');
      await call.reply({ gc: { ...removed, blobs: files, warning } });
    },

    placement: async (call, request) => call.reply({ placement: await requireRegions().placement(request) }),
    place: async (call, request, message) =>
      call.reply({ placement: await requireRegions().place(request, message.regions, withProgress(call)) }),
    move: async (call, request, { region, force }) =>
      call.reply({
        moved: await requireRegions()[force ? 'force' : 'move'](request, region, withProgress(call)),
      }),

    async health(call, request) {
      await cached.admit(request, [], call.signal);
      const [report, placement] = await Promise.all([
        health.report(request),
        regionsOf(request)?.placement(request),
      ]);
      const cursor = placement?.regions.find(({ role }) => role === 'home')?.cursor ?? report.cursor;
      await call.reply({ health: { ...report, cursor, placement } });
    },
    async nodes(call, request) {
      await cached.admit(request, [], call.signal);
      const nodes = await health.listNodes();
      const federation = await regionsOf(request)?.nodes(request, nodes);
      await call.reply({ nodes: { nodes, repository: request.info.name, federation } });
    },
  };
}

function withProgress(call: Call): JobControl {
  return {
    signal: call.signal,
    progress: (progress, receivedBytes) => call.reply({ progress, receivedBytes }),
  };
}

async function* dataOf(call: Call): AsyncGenerator<Buffer> {
  for await (const { data } of call) if (data) yield data;
}

function encodeRef({ name, value }: RefRecord): wire.Ref.$Properties {
  const ref: wire.Ref.$Properties = { name: fromByteString(name) };
  if (value.kind === 'symref') ref.symref = fromByteString(value.target);
  if (value.kind === 'id') ref.id = fromHex(value.id);
  if (value.kind === 'id' && value.peeled) ref.peeled = fromHex(value.peeled);
  return ref;
}
