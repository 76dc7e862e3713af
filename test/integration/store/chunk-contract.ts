import fc from 'fast-check';
import { describe, expect, onTestFinished, test } from 'vitest';
import type { ChunkStore } from '../../../server/backend/chunk-store.ts';
import { noise } from '../../support/noise.ts';

/** Makes an empty store for the current test. Each call of the result opens a new client of it. */
export type ChunkEngine = () => Promise<() => Promise<ChunkStore>>;

export async function keysOf(store: ChunkStore, prefix = '') {
  const keys = [];
  for await (const { key } of store.list(prefix)) keys.push(key);
  return keys;
}

/** What every chunk engine must do. */
export function chunkStoreContract(name: string, engine: ChunkEngine) {
  async function clients() {
    const connect = await engine();
    const [store, other] = [await connect(), await connect()];
    onTestFinished(async () => void (await Promise.all([store.close(), other.close()])));
    return { store, other };
  }
  const key = `ab/80000000/${'0f'.repeat(32)}.chunk`;

  describe(`${name} as a chunk store`, () => {
    test.each([0, 1, 1 << 20, (9 << 20) + 1])('gives every client the %i bytes of a put', async (size) => {
      const { store, other } = await clients();
      const view = new Uint8Array(noise('blob', size + 2)).subarray(1, -1);
      await store.put(key, view);
      expect((await other.get(key)).equals(view)).toBe(true);
    });

    test('reads ranges, cut off at the end', async () => {
      const { store } = await clients();
      const bytes = noise('blob', 100);
      await store.put(key, bytes);
      const random = fc.sample(fc.tuple(fc.nat(120), fc.nat(120)), { seed: 1, numRuns: 40 });
      const edges = [0, 99, 100, 2 ** 33].flatMap((at) => [0, 1, 2 ** 40].map((length) => [at, length]));
      for (const [offset, length] of [...edges, ...random]) {
        expect(await store.get(key, { offset, length })).toEqual(bytes.subarray(offset, offset + length));
      }
      for (const bad of [-1, 0.5, NaN]) {
        await expect(store.get(key, { offset: bad, length: 1 })).rejects.toMatchObject({ code: 'INVALID' });
        await expect(store.get(key, { offset: 0, length: bad })).rejects.toMatchObject({ code: 'INVALID' });
      }
    });

    test('has nothing under a key that was never put, or was deleted', async () => {
      const { store, other } = await clients();
      await store.put(key, noise('blob', 10));
      await store.put('gone', noise('blob', 10));
      await store.delete('gone');
      for (const absent of ['gone', 'never/put', 'ab', `${key}/below`]) {
        for (const range of [undefined, { offset: 0, length: 0 }]) {
          await expect(other.get(absent, range)).rejects.toMatchObject({ code: 'NOT_FOUND' });
        }
        await other.delete(absent);
      }
      expect(await keysOf(other)).toEqual([key]);
    });

    test('never shows part of a file that racing clients put', async () => {
      const { store, other } = await clients();
      const bytes = noise('blob', 2 << 20);
      let writing = true;
      const puts = Promise.all([store, other, store, other].map((client) => client.put(key, bytes)));
      const done = puts.finally(() => (writing = false));
      while (writing) {
        const read = await other.get(key).catch((error) => void expect(error.code).toBe('NOT_FOUND'));
        if (read) expect(read.equals(bytes)).toBe(true);
      }
      await done;
      expect((await other.get(key)).equals(bytes)).toBe(true);
      expect(await keysOf(store)).toEqual([key]);
    });

    test('lists any prefix in key order', async () => {
      const { store } = await clients();
      const keys = ['a-b', 'a.b/c', 'a/b-c', 'a/b/c', 'a/b/d', 'a/b0', 'a0', 'b'];
      await Promise.all(keys.toReversed().map((each) => store.put(each, Buffer.from(each))));
      for (const prefix of ['', 'a', 'a/', 'a/b', 'a/b/', 'a/b/c', 'b/', 'c', '/', '../', 'a/../', 'a//']) {
        expect(await keysOf(store, prefix)).toEqual(keys.filter((each) => each.startsWith(prefix)));
      }
      for await (const file of store.list('')) {
        expect(file.size).toBe(file.key.length);
        expect(file.modified.toISOString() > '2020').toBe(true);
      }
    });

    test('lists more than a page while its files are deleted', async () => {
      const { store } = await clients();
      const keys = Array.from({ length: 1100 }, (_, index) => `${index % 3}/${index}`).sort();
      await Promise.all(keys.map((each) => store.put(each, Buffer.from(each))));
      const listed = [];
      for await (const file of store.list('')) {
        listed.push(file.key);
        await store.delete(file.key);
      }
      expect(listed).toEqual(keys);
      expect(await keysOf(store)).toEqual([]);
    });

    test('refuses bad keys', async () => {
      const { store } = await clients();
      const paths = ['', '/a', 'a/', 'a//b', '.', '..', '../a', 'a/../b', 'a\\b', 'c:a'];
      for (const bad of [...paths, 'A', 'a b', 'é', 'a\n', 'a\0', 'a.', 'nul', 'con.x', 'x'.repeat(300)]) {
        await expect(store.put(bad, Buffer.of(1))).rejects.toMatchObject({ code: 'INVALID' });
        await expect(store.get(bad)).rejects.toMatchObject({ code: 'INVALID' });
        await expect(store.delete(bad)).rejects.toMatchObject({ code: 'INVALID' });
      }
      expect(await keysOf(store)).toEqual([]);
    });
  });
}
