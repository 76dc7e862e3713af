import { join } from 'node:path';
import pino from 'pino';
import { openDataFolder } from '../../server/backend/data-folder.ts';
import { DAY_MS, DEFAULT_POLICY } from '../../server/maintenance/policy.ts';
import type { Stores } from '../../server/backend/installation.ts';
import { startNode } from '../../server/node.ts';
import { DEFAULT_LIMITS } from './limits.ts';
import { planMemory } from '../../server/worker/memory.ts';
import { DIST, type Sandbox } from './sandbox.ts';

const folders = new Map<string, Promise<Stores>>();

const REGISTRY = /^(nodes|alive)\//;

/** A node reports to the registry on a timer, whatever a test is doing. */
function isRegistering(method: string, [first]) {
  return (
    method === 'lease' || (method === 'transact' && REGISTRY.test(first.put?.[0]?.key ?? first.delete?.[0]))
  );
}

export function dataFolder(box: Sandbox, name = 'node-data') {
  const path = box.path(name);
  if (!folders.has(path)) {
    const folder = openDataFolder(path);
    folders.set(path, folder);
    box.defer(() => folders.delete(path));
    box.defer(async () => Promise.all(Object.values(await folder).map((store) => store.close())));
  }
  return folders.get(path)!;
}

/**
 * A node in this process, on the real embedded stores, whose calls to them are recorded and can be
 * intercepted. The nodes of one sandbox share their stores, unless `data` names another folder, so a second
 * one is a cold replica.
 */
export async function watchedNode(box: Sandbox, options = {}) {
  const { data = 'node-data' } = options;
  const folder = await dataFolder(box, data);
  const calls: { name: string; args: unknown[] }[] = [];
  /** By name, such as `meta.transact`. Each is given a function that makes the real call. */
  const intercept: Record<string, (proceed, ...args) => unknown> = {};
  const watch = (store, label: string) =>
    new Proxy(store, {
      get(target, method: string) {
        if (typeof target[method] !== 'function') return target[method];
        return (...args) => {
          if (isRegistering(method, args)) return target[method](...args);
          const name = `${label}.${method}`;
          calls.push({ name, args });
          const proceed = () => target[method](...args);
          return intercept[name] ? intercept[name](proceed, ...args) : proceed();
        };
      },
    });
  const logged: { msg: string }[] = [];
  const audited: Record<string, unknown>[] = [];
  const { url, sshUrl, peerAddress, drain, close, git, caches } = await startNode({
    host: '127.0.0.1',
    port: 0,
    meta: watch(folder.meta, 'meta'),
    chunks: watch(folder.chunks, 'chunks'),
    scratch: box.root,
    workerFile: join(DIST, 'lib/node-worker.js'),
    ...planMemory({ cacheMib: 256 }, 2),
    keyFolder: box.path(data, 'identity'),
    warming: false,
    mirrorProtocols: ['http', 'file'],
    region: 'test',
    audit: (line) => audited.push(JSON.parse(line)),
    log: pino({}, { write: (line) => logged.push(JSON.parse(line)) }),
    ...options,
    policy: { ...DEFAULT_POLICY, quietMs: DAY_MS, ...options.policy },
    limits: { ...DEFAULT_LIMITS, ...options.limits },
  });
  box.defer(close);

  return {
    url,
    sshUrl,
    peerAddress,
    drain,
    close,
    git,
    caches,
    repo: `${url}/team/project.git`,
    folder,
    intercept,
    logged,
    audited,
    calls,
    /** How often each store method was called while `work` ran. */
    async count(work: () => Promise<unknown>) {
      calls.length = 0;
      await work();
      const counts: Record<string, number> = {};
      for (const { name } of calls) counts[name] = (counts[name] ?? 0) + 1;
      return counts;
    },
    /** Everything that the stores hold. */
    async contents() {
      const keys: string[] = [];
      for await (const { key, revision } of folder.meta.scan(''))
        if (!REGISTRY.test(key)) keys.push(`${key}@${revision}`);
      for await (const { key } of folder.chunks.list('')) keys.push(key);
      return keys;
    },
  };
}
