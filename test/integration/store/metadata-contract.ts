import fc from 'fast-check';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import type { MetadataStore } from '../../../server/backend/metadata-store.ts';

/** Makes an empty store for the current test. Each call of the result opens a new client of it. */
export type MetadataEngine = () => Promise<() => Promise<MetadataStore>>;

export function put(store: MetadataStore, key: string, value: string) {
  return store.transact({ expect: [], put: [{ key, value: Buffer.from(value) }] });
}

export async function text(store: MetadataStore, key: string) {
  return (await store.get(key))?.value.toString();
}

/** Adds one to a decimal counter by compare-and-swap, and returns the new count. */
export async function increment(store: MetadataStore, key: string) {
  for (;;) {
    const entry = await store.get(key);
    const count = Number(entry?.value.toString() ?? 0) + 1;
    const expect = [{ key, revision: entry?.revision ?? 0 }];
    if (await store.transact({ expect, put: [{ key, value: Buffer.from(String(count)) }] })) return count;
  }
}

async function scan(store: MetadataStore, prefix: string, limit?: number) {
  const entries = [];
  for await (const entry of store.scan(prefix, limit)) entries.push(entry);
  return entries;
}

/** What every metadata engine must do. */
export function metadataStoreContract(name: string, engine: MetadataEngine) {
  async function clients() {
    const connect = await engine();
    const open = async () => {
      const store = await connect();
      onTestFinished(() => store.close());
      return store;
    };
    return { store: await open(), other: await open(), open };
  }
  const value = Buffer.from('value');

  describe(`${name} as a metadata store`, () => {
    test('gives every client the bytes and the revision of a write', async () => {
      const { store, other } = await clients();
      expect(await other.get('key')).toBeUndefined();
      for (const size of [0, 1, 256, 500_000]) {
        const bytes = Uint8Array.from({ length: size + 1 }, (_, index) => index).subarray(1);
        const revision = await store.transact({ expect: [], put: [{ key: 'key', value: bytes }] });
        const entry = await other.get('key');
        expect(entry).toMatchObject({ key: 'key', revision });
        expect(entry!.value.equals(bytes)).toBe(true);
      }
    });

    test('returns values that later reads and writes leave alone', async () => {
      const { store } = await clients();
      await put(store, 'a', 'first');
      await put(store, 'b', 'other');
      const [got, scanned] = [await store.get('a'), await scan(store, '')];
      await put(store, 'a', 'later');
      await store.get('b');
      expect([got!, ...scanned].map((entry) => String(entry.value))).toEqual(['first', 'first', 'other']);
    });

    test('tells a key that was deleted and made again from its earlier self', async () => {
      const { store } = await clients();
      const revision = (await put(store, 'key', 'same'))!;
      await store.transact({ expect: [], delete: ['key'] });
      await put(store, 'key', 'same');
      expect(await store.transact({ expect: [{ key: 'key', revision }], delete: ['key'] })).toBeUndefined();
      expect(await text(store, 'key')).toBe('same');
    });

    test('agrees with a map on random transactions', async () => {
      const { store } = await clients();
      const model = new Map<string, { key: string; value: Buffer; revision: number }>();
      const keys = fc.subarray(['a', 'b', 'c', 'd']);
      const steps = fc.record({ checked: keys, stale: fc.option(fc.nat(3), { freq: 2 }), puts: keys, keys });
      let latest = 0;
      for (const [index, step] of fc.sample(steps, { seed: 1, numRuns: 150 }).entries()) {
        const bytes = Buffer.from(String(index));
        const deletions = step.keys.filter((key) => !step.puts.includes(key));
        const revision = await store.transact({
          expect: step.checked.map((key, at) => {
            const actual = model.get(key)?.revision ?? 0;
            return { key, revision: at === step.stale ? Number(!actual) : actual };
          }),
          put: step.puts.map((key) => ({ key, value: bytes })),
          delete: deletions,
        });
        expect(revision === undefined).toBe(step.stale !== null && step.stale < step.checked.length);
        if (revision !== undefined) {
          expect(revision).toBeGreaterThanOrEqual(latest + Math.min(step.puts.length, 1));
          latest = revision;
          for (const key of deletions) model.delete(key);
          for (const key of step.puts) model.set(key, { key, value: bytes, revision });
        }
        expect(await scan(store, '')).toEqual([...model.keys()].sort().map((key) => model.get(key)));
      }
    });

    test('lets exactly one of many racing swaps win', async () => {
      const { store, other } = await clients();
      const results = await Promise.all(
        Array.from({ length: 20 }, (_, index) =>
          (index % 2 ? store : other).transact({
            expect: [{ key: 'key', revision: 0 }],
            put: [{ key: 'key', value: Buffer.from(String(index)) }],
          }),
        ),
      );
      const winners = [...results.keys()].filter((index) => results[index] !== undefined);
      expect(winners).toEqual([Number(await text(store, 'key'))]);
    });

    test('scans a prefix in UTF-8 order', async () => {
      const { store } = await clients();
      const inside = ['p/', 'p/\0', 'p/A', 'p/a', 'p/a/b', 'p/é', 'p/\uffff', 'p/\u{1f600}'];
      const keys = ['\0', 'p', 'p.', ...inside, 'p0'];
      await store.transact({ expect: [], put: keys.toReversed().map((key) => ({ key, value })) });
      expect((await scan(store, 'p/')).map((entry) => entry.key)).toEqual(inside);
      expect((await scan(store, '')).map((entry) => entry.key)).toEqual(keys);
      expect(await scan(store, 'q')).toEqual([]);
    });

    test('scans more entries than fit one page, up to a limit if one is given', async () => {
      const { store } = await clients();
      const keys = Array.from({ length: 2500 }, (_, index) => `k${index}`).sort();
      for (let at = 0; at < keys.length; at += 100) {
        await store.transact({ expect: [], put: keys.slice(at, at + 100).map((key) => ({ key, value })) });
      }
      expect((await scan(store, 'k')).map((entry) => entry.key)).toEqual(keys);
      for (const limit of [1, 500, 501, 3000])
        expect((await scan(store, 'k', limit)).map((entry) => entry.key)).toEqual(keys.slice(0, limit));
    });

    test('refuses bad keys and a key written twice, and applies nothing', async () => {
      const { store } = await clients();
      for (const key of ['', 'x'.repeat(1901), '\ud800', 'good']) {
        const transaction = { expect: [], put: [{ key: 'good', value }], delete: [key] };
        await expect(store.transact(transaction)).rejects.toMatchObject({ code: 'INVALID' });
      }
      expect(await scan(store, '')).toEqual([]);
      await expect(store.lease(0)).rejects.toMatchObject({ code: 'INVALID' });
    });

    test('keeps its entries and its revision when every client closes', async () => {
      const { store, other, open } = await clients();
      const revision = (await put(store, 'key', 'kept'))!;
      await Promise.all([store.close(), other.close()]);
      await expect(store.get('key')).rejects.toMatchObject({ code: 'UNAVAILABLE' });
      const reopened = await open();
      expect(await reopened.get('key')).toEqual({ key: 'key', value: Buffer.from('kept'), revision });
      expect(await put(reopened, 'next', '')).toBeGreaterThan(revision);
    });

    test('lets a watcher see each write and deletion by another client', async () => {
      const { store, other } = await clients();
      let seen: string | undefined = 'nothing yet';
      await store.watch('key', () => void text(store, 'key').then((now) => (seen = now), String));
      await put(other, 'key', 'one');
      await expect.poll(() => seen).toBe('one');
      await Promise.all(Array.from({ length: 10 }, () => increment(other, 'noise')));
      await put(other, 'key', 'two');
      await expect.poll(() => seen).toBe('two');
      await other.transact({ expect: [], delete: ['key'] });
      await expect.poll(() => seen).toBeUndefined();
    });

    test('tells a watcher of a folder which of its keys changed', async () => {
      const { store, other } = await clients();
      const seen = new Set();
      await store.watch('folder/', (key) => seen.add(key));
      for (const key of ['folder', 'folder/deep/key', 'folders/key', 'folder/one']) await put(other, key, '');
      await expect.poll(() => seen).toContain('folder/one');
      seen.delete('folder/');
      expect([...seen]).toEqual(['folder/one']);
    });

    test('stops calling a closed watcher, and only that one', async () => {
      const { store } = await clients();
      const [closed, kept] = [vi.fn(), vi.fn()];
      const watch = await store.watch('key', closed);
      await store.watch('key', kept);
      await watch.close();
      closed.mockClear();
      kept.mockClear();
      await put(store, 'key', 'value');
      await expect.poll(() => kept).toHaveBeenCalled();
      expect(closed).not.toHaveBeenCalled();
    });

    test('deletes the keys that a revoked lease still owns', async () => {
      const { store, other } = await clients();
      const [lease, second] = [await store.lease(60), await store.lease(60)];
      const keys = ['freed', 'moved', 'owned'];
      await store.transact({ expect: [], put: keys.map((key) => ({ key, value, lease })) });
      await put(store, 'freed', 'for good');
      await store.transact({ expect: [], put: [{ key: 'moved', value, lease: second }] });
      const changed = vi.fn();
      await other.watch('owned', changed);
      expect(lease.ended.aborted).toBe(false);
      await lease.revoke();
      await lease.revoke();
      expect(lease.ended.aborted).toBe(true);
      expect((await scan(other, '')).map((entry) => entry.key)).toEqual(['freed', 'moved']);
      await expect.poll(() => changed).toHaveBeenCalled();
    });

    test('refuses a whole transaction that uses an ended lease', async () => {
      const { store } = await clients();
      const lease = await store.lease(60);
      await lease.revoke();
      const puts = [
        { key: 'plain', value },
        { key: 'leased', value, lease },
      ];
      await expect(store.transact({ expect: [], put: puts })).rejects.toMatchObject({ code: 'NOT_FOUND' });
      expect(await scan(store, '')).toEqual([]);
    });

    test('ends the leases of a client that closes', async () => {
      const { store, other } = await clients();
      const lease = await store.lease(2);
      await store.transact({ expect: [], put: [{ key: 'key', value, lease }] });
      await store.close();
      expect(lease.ended.aborted).toBe(true);
      await expect.poll(() => other.get('key')).toBeUndefined();
    });
  });
}
