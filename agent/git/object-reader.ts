import { PassThrough } from 'node:stream';
import pLimit from 'p-limit';
import { ByteReader } from '../../shared/byte-reader.ts';
import { DhtError } from '../../shared/errors.ts';
import type { ObjectId } from '../../shared/git/object-id.ts';
import type { Repository } from './repository.ts';

interface LocalObject {
  type: string;
  data: Buffer;
}

/** Reads objects through one `git cat-file --batch`, which starts at the first `read` and runs until `close`. */
export class ObjectReader {
  private readonly requests = new PassThrough();
  private readonly mutex = pLimit(1);
  private readonly output: AsyncGenerator<Buffer>;
  private readonly answers: ByteReader;

  constructor(repository: Repository, signal?: AbortSignal) {
    this.output = repository.stream(['cat-file', '--batch'], { input: this.requests, signal });
    this.answers = new ByteReader(this.output);
  }

  /** Returns undefined if the repository lacks the object. Concurrent reads are pipelined. */
  read(id: ObjectId): Promise<LocalObject | undefined> {
    this.requests.write(`${id}\n`);
    return this.mutex(async () => {
      const { answers } = this;
      while (!answers.buffered.includes('\n')) await this.fill(answers.buffered.length + 1);
      const header = answers.take(answers.buffered.indexOf('\n') + 1);
      const [, type, size] = header.toString('latin1').split(' ');
      if (size === undefined) return undefined;
      await this.fill(Number(size) + 1);
      return { type, data: answers.take(Number(size) + 1).subarray(0, -1) };
    });
  }

  async close(): Promise<void> {
    this.requests.end();
    await this.output.return(undefined);
  }

  private async fill(bytes: number): Promise<void> {
    if (!(await this.answers.fill(bytes))) throw new DhtError('git-failed', 'git cat-file ended early');
  }
}
