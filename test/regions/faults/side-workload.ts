import { setTimeout as sleep } from 'node:timers/promises';
import { splitToken, websocketClient } from '../../cluster/faults/clients.ts';
import { lfsClient, lfsObject } from '../../integration/lfs/fixtures.ts';
import { Random } from '../../support/random.ts';
import type { Sandbox } from '../../support/sandbox.ts';

/** One object in ten is stored in several parts. */
const LFS_SIZES = [...Array(9).fill(20_000), 5_000_000];

export interface SideOperation {
  kind: 'gc' | 'repack' | 'LFS upload' | 'LFS download';
  node: number;
  start: number;
  end: number;
  /** The seed and size of an LFS object. */
  object?: [string, number];
  error?: string;
}

/** Asks the batch API about one object, as Git LFS does first, and returns the client for its transfer. */
async function askBatch(address: string, operation: string, { oid, size }) {
  const { url, token } = splitToken(address);
  const client = lfsClient(url, token);
  const { status, message, objects } = await client.call('/objects/batch', {
    operation,
    objects: [{ oid, size }],
  });
  const failure = objects ? objects[0].error : { code: status, message };
  if (failure) throw new Error(`error: ${failure.code} ${failure.message}`);
  return client;
}

async function bodyOf(response: Response) {
  if (!response.ok) throw new Error(`error: ${response.status} ${await response.text()}`);
  return Buffer.from(await response.arrayBuffer());
}

async function uploadLfs(address: string, [seed, size]: SideOperation['object']) {
  const object = lfsObject(seed, size);
  const client = await askBatch(address, 'upload', object);
  await bodyOf(await client.put(object, object.data));
}

/** Fails unless the repository at `address` gives the object back whole. */
export async function downloadLfs(address: string, [seed, size]: SideOperation['object']) {
  const object = lfsObject(seed, size);
  const client = await askBatch(address, 'download', object);
  if (!object.data.equals(await bodyOf(await client.get(object)))) throw new Error('the object is damaged');
}

/** Beside the pushes and reads, one client collects garbage and repacks, and another uses LFS, through random nodes. */
export class SideWorkload {
  readonly operations: SideOperation[] = [];
  private readonly transfers = new Set<Promise<unknown>>();
  private loops: Promise<void>[] = [];
  private stopped = false;

  constructor(
    private readonly box: Sandbox,
    private readonly urls: string[],
    private readonly seed: number,
  ) {
    box.defer(() => void (this.stopped = true));
  }

  get uploads() {
    return this.operations.filter(({ kind, error }) => kind === 'LFS upload' && !error);
  }

  start() {
    this.loops = [this.runHousekeeping(), this.runLfs()];
  }

  /** Waits for the end of the LFS transfers that have started so far. */
  async answered() {
    await Promise.all(this.transfers);
  }

  async stop() {
    this.stopped = true;
    await Promise.all(this.loops);
  }

  private async runHousekeeping() {
    const random = new Random(`${this.seed}/housekeeping`);
    const wire = websocketClient(this.box);
    while (!this.stopped) {
      const kind = random.pick(['gc', 'gc', 'repack'] as const);
      await this.record({ kind, node: random.below(this.urls.length) }, (url) =>
        wire.ask(url, { [kind]: {} }),
      );
      await sleep(random.below(3000));
    }
  }

  private async runLfs() {
    const random = new Random(`${this.seed}/lfs`);
    for (let step = 0; !this.stopped; step++) {
      const node = random.below(this.urls.length);
      // A stale region would lack the newest.
      const known = random.pick([this.uploads.at(-1), this.uploads[random.below(this.uploads.length || 1)]]);
      const fresh: [string, number] = [`${this.seed}/${step}`, random.pick(LFS_SIZES)];
      const transfer =
        known && step % 3 > 0
          ? this.record({ kind: 'LFS download', node, object: known.object }, (url) =>
              downloadLfs(url, known.object),
            )
          : this.record({ kind: 'LFS upload', node, object: fresh }, (url) => uploadLfs(url, fresh));
      this.transfers.add(transfer);
      await transfer;
      this.transfers.delete(transfer);
      await sleep(300);
    }
  }

  private async record(
    request: Omit<SideOperation, 'start' | 'end'>,
    perform: (url: string) => Promise<unknown>,
  ) {
    const start = performance.now();
    const failure = await perform(this.urls[request.node]).then(
      () => ({}),
      (error) => ({
        error: `${error.code ?? error.cause?.code ?? ''} ${error.reason ?? ''} ${error.message}`,
      }),
    );
    this.operations.push({ ...request, ...failure, start, end: performance.now() });
  }
}
