// Another process on a store's directory. Arguments: a job, the directory, and the job's own.
import { openSync, readFileSync, writeSync } from 'node:fs';
import { FileChunkStore } from '../../../server/backend/files/chunk-store.ts';
import { LmdbMetadataStore } from '../../../server/backend/lmdb/metadata-store.ts';
import { noise } from '../../support/noise.ts';

const [job, directory, argument] = process.argv.slice(2);
const say = (line: unknown) => writeSync(1, `${line}\n`);
const sayFailure = (error) => say(`${error.code}: ${error.message}`);

const jobs = {
  /** Moves the keys "left" and "right" up by one, together, and says each count once it is committed. */
  async count() {
    const store = await LmdbMetadataStore.open(directory);
    for (let done = 0; done < Number(argument);) {
      const entry = await store.get('left');
      const value = Buffer.from(String(Number(entry?.value.toString() ?? 0) + 1));
      const put = ['left', 'right'].map((key) => ({ key, value }));
      if (!(await store.transact({ expect: [{ key: 'left', revision: entry?.revision ?? 0 }], put })))
        continue;
      say(value);
      done++;
    }
    await store.close();
  },

  async write() {
    const store = await LmdbMetadataStore.open(directory);
    const value = Buffer.from('from the child');
    for (const step of JSON.parse(argument)) {
      const put = step.put && [{ key: step.put, value }];
      await store.transact({ expect: [], put, delete: step.delete && [step.delete] });
    }
    await store.close();
  },

  /** Does to the lock file what LMDB does when other processes commit while it opens the store. */
  setBack() {
    const path = `${directory}/lock.mdb`;
    const older = readFileSync(path).readBigUInt64LE(8) - BigInt(argument);
    writeSync(openSync(path, 'r+'), BigUint64Array.of(older), 0, 8, 8);
  },

  async hold() {
    const store = await LmdbMetadataStore.open(directory);
    const lease = await store.lease(Number(argument));
    await store.transact({ expect: [], put: [{ key: 'held', value: Buffer.of(), lease }] });
    say('held');
    process.stdin.resume();
  },

  async overfillMetadata() {
    const store = await LmdbMetadataStore.open(directory);
    const put = (key: string, size: number) =>
      store
        .transact({ expect: [], put: [{ key, value: Buffer.alloc(size) }] })
        .then(() => say(key), sayFailure);
    await put('large', 8 << 20);
    await put('small', 1);
    await store.close();
  },

  async overfillChunks() {
    const store = await FileChunkStore.open(directory);
    await store.put('large', Buffer.alloc(8 << 20)).catch(sayFailure);
  },

  /** Puts files, four at a time, and prints each key once it is durable. */
  async fill() {
    const store = await FileChunkStore.open(directory);
    const writers = [0, 1, 2, 3].map(async (writer) => {
      for (let index = 0; index < 200; index++) {
        const key = `${index % 5}/${argument}/${writer}-${index}`;
        await store.put(key, noise(key, 200_000));
        say(key);
      }
    });
    await Promise.all(writers);
  },
};

await jobs[job]();
