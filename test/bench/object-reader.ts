import assert from 'node:assert/strict';
import { spawn } from 'node:child_process';
import { LRUCache } from 'lru-cache';
import pLimit from 'p-limit';
import type { Sandbox } from '../support/sandbox.ts';
import { SERVED } from './stage.ts';

const CACHE_BYTES = 256 << 20;

export interface GitObject {
  type: string;
  content: Buffer;
}

/** Reads the objects of the served repository through one `git cat-file`, which ends with the sandbox. */
export class ObjectReader {
  private readonly cache = new LRUCache<string, GitObject>({
    maxSize: CACHE_BYTES,
    sizeCalculation: ({ content }) => content.length + 200,
  });
  private readonly mutex = pLimit(1);
  private readonly git;
  private readonly output: AsyncIterator<Buffer>;

  constructor(box: Sandbox) {
    this.git = spawn('git', ['cat-file', '--batch'], {
      cwd: box.path(SERVED),
      env: box.env,
      stdio: ['pipe', 'pipe', 'inherit'],
    });
    this.output = this.git.stdout[Symbol.asyncIterator]();
    box.defer(() => this.git.kill());
  }

  /** Spares git the reading of an object whose content the caller has. */
  remember(id: string, object: GitObject) {
    this.cache.set(id, object);
  }

  async read(id: string): Promise<GitObject> {
    return this.cache.get(id) ?? this.mutex(() => this.ask(id));
  }

  private async ask(id: string) {
    const next = async () => (await this.output.next()).value;
    this.git.stdin.write(`${id}\n`);
    let head = await next();
    while (!head.includes('\n')) head = Buffer.concat([head, await next()]);
    const start = head.indexOf('\n') + 1;
    const [, type, size] = head.toString('latin1', 0, start - 1).split(' ');
    assert(size, `the served repository has no object ${id}`);
    const content = Buffer.alloc(Number(size) + 1);
    let filled = head.copy(content, 0, start);
    while (filled < content.length) filled += (await next()).copy(content, filled);
    const object = { type, content: content.subarray(0, -1) };
    this.remember(id, object);
    return object;
  }
}
