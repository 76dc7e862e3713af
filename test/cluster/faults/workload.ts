import { createHash } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import { noise } from '../../support/noise.ts';
import { packOf } from '../../support/packs.ts';
import { Random } from '../../support/random.ts';
import type { Sandbox } from '../../support/sandbox.ts';
import { cloneRefs, gitClient, httpClient, websocketClient, type Client } from './clients.ts';
import { makeCommit } from './commits.ts';
import type { Operation, Refs } from './history.ts';

const REFS = ['main', 'b', 'c', 'd', 'e', 'f', 'g', 'h'].map((name) => `refs/heads/${name}`);
const LIGHT_CLIENTS = ['websocket', 'websocket', 'websocket', 'http', 'http'] as const;
/** After this a client goes on to its next operation. The answer is still recorded when it comes. */
const PATIENCE_MS = 300;
/** Clients avoid a node that owes this many answers. */
const MOST_PENDING = 12;
/** Over the size that a node hands to a worker. */
const LARGE_BYTES = 300_000;

type Result = Pick<Operation, 'outcome' | 'saw' | 'moved' | 'error'>;

interface WorkloadOptions {
  /** How many stock gits run at once. */
  gits?: number;
  /** The share of stock git's rounds that start with a clone. */
  clones?: number;
  /** The share of light pushes that go to a ref which few other nodes push to, so that a distant node can win. */
  quietPushes?: number;
  /** How long the clients leave a node alone after it has answered with an error. */
  backOffMs?: number;
  /** The errors that promise that a push has changed nothing. It then counts as refused, and must not have applied. */
  refusals?: RegExp;
}

/** Clients that contend for a few refs through random nodes, and the record of what they were told. */
export class Workload {
  readonly operations: Operation[] = [];
  readonly initial: Refs = {};
  /** The last that any light client heard, so that a push loses only to a true rival. */
  private readonly known: Refs = {};
  private readonly parents = new Map<string, string>();
  private readonly pending: Set<Promise<unknown>>[];
  /** For each node, the time until which the clients leave it alone. */
  private readonly avoided: number[];
  private loops: Promise<void>[] = [];
  private stopped = false;

  constructor(
    private readonly box: Sandbox,
    private readonly urls: string[],
    private readonly seed: number,
    private readonly options: WorkloadOptions = {},
  ) {
    this.avoided = urls.map(() => 0);
    this.pending = urls.map(() => new Set());
    box.defer(() => void (this.stopped = true));
  }

  /** Makes the refs. It can be repeated if it fails. */
  async create() {
    const roots = REFS.map((ref) => makeCommit(ref));
    const updates = REFS.map((ref, at) => ({ ref, from: '', to: (this.initial[ref] = roots[at].id) }));
    await websocketClient(this.box).push(
      this.urls[0],
      updates,
      packOf(roots.flatMap(({ entries }) => entries)),
    );
  }

  async start() {
    Object.assign(this.known, this.initial);
    const names = Array.from({ length: this.options.gits ?? 1 }, (_, at) => `git-${at}`);
    const gits = await Promise.all(names.map((name) => gitClient(this.box, name)));
    this.loops = [
      ...LIGHT_CLIENTS.map((name, at) => this.runLight(name, at)),
      ...gits.map((git, at) => this.runGit(git, names[at])),
    ];
  }

  /** Waits for the answers to the operations that have started so far. */
  async answered() {
    await Promise.all(this.pending.flatMap((each) => [...each]));
  }

  /** Waits for every answer. */
  async stop() {
    this.stopped = true;
    await Promise.all(this.loops);
    await this.answered();
  }

  private async runLight(name: 'websocket' | 'http', number: number) {
    const random = new Random(`${this.seed}/client/${number}`);
    const websocket = websocketClient(this.box);
    const client = name === 'http' ? httpClient : websocket;
    const { known } = this;
    for (let step = 0; !this.stopped; step++) {
      const node = await this.chooseNode(random);
      const draw = random.below(10);
      let running: Promise<Operation>;
      if (draw < 5) {
        // The first refs are fought over. The last are quiet enough for stock git to win.
        const refs = random.chance(this.options.quietPushes ?? 0)
          ? [REFS[6 - node]]
          : Array.from({ length: random.pick([1, 1, 2, 3]) }, () => REFS[random.below(1 + random.below(7))]);
        const padding = random.chance(0.004) ? noise(`${number}/${step}`, LARGE_BYTES) : undefined;
        running = this.push(name, client, node, `${number}/${step}`, new Set(refs), known, padding);
      } else if (draw < 8 || name === 'http') {
        running = this.record({ kind: 'list', client: name, node }, async (url) => ({
          outcome: 'ok',
          saw: await client.list(url),
        }));
      } else {
        const want = known[random.pick(REFS)];
        running = this.record({ kind: 'fetch', client: name, node, want }, async (url) => {
          checkPack(await websocket.fetch(url, want, this.parents.get(want)));
          return { outcome: 'ok' };
        });
      }
      const learning = running.then(async ({ outcome, updates, saw, error }) => {
        Object.assign(known, saw);
        if (outcome === 'ok') for (const { ref, to } of updates ?? []) known[ref] = to;
        await sleep(error ? 100 : 10);
      });
      await Promise.race([learning, sleep(PATIENCE_MS)]);
    }
  }

  private async runGit(git: Client, name: string) {
    const random = new Random(`${this.seed}/${name}`);
    for (let step = 0; !this.stopped; step++) {
      if (random.chance(this.options.clones ?? 0))
        await this.record(
          { kind: 'clone', client: 'git', node: await this.chooseNode(random) },
          async (url) => ({
            outcome: 'ok',
            saw: await cloneRefs(this.box, url, `${name}-clone`),
          }),
        );
      const request = { kind: 'fetch', client: 'git', node: await this.chooseNode(random) } as const;
      const { saw } = await this.record(request, async (url) => ({
        outcome: 'ok',
        saw: await git.list(url),
      }));
      const refs = new Set(random.pick([[REFS[7]], [REFS[7], random.pick(REFS)], [random.pick(REFS)]]));
      if (saw) await this.push('git', git, await this.chooseNode(random), `${name}/${step}`, refs, saw);
      await sleep(100);
    }
  }

  private async chooseNode(random: Random) {
    for (; ; await sleep(20)) {
      const node = random.below(this.urls.length);
      const isFree = this.pending[node].size < MOST_PENDING && this.avoided[node] <= performance.now();
      if (isFree || this.stopped) return node;
    }
  }

  private push(name, client: Client, node: number, label: string, refs: Set<string>, known: Refs, padding?) {
    const commits = [...refs].map((ref) => ({ ref, ...makeCommit(`${label} ${ref}`, known[ref], padding) }));
    const updates = commits.map(({ ref, id }) => ({ ref, from: known[ref], to: id }));
    for (const { from, to } of updates) this.parents.set(to, from);
    return this.record({ kind: 'push', client: name, node, updates }, async (url) => {
      const refusals = await client.push(url, updates, packOf(commits.flatMap(({ entries }) => entries)));
      if (refusals.every((refusal) => !refusal)) return { outcome: 'ok' };
      if (refusals.includes('')) throw new Error(`an atomic push was accepted in part: ${refusals}`);
      const result: Result = { outcome: 'refused', saw: {}, moved: [] };
      for (const [at, refusal] of refusals.entries()) {
        const current = /has moved to (\w+)/.exec(refusal)?.[1];
        if (current) result.saw[updates[at].ref] = current;
        if (current || refusal.includes('stale info')) result.moved.push(updates[at].ref);
      }
      return result.moved.length > 0 ? result : { outcome: 'refused', error: refusals.join() };
    });
  }

  private record(
    request: Omit<Operation, 'start' | 'end' | 'outcome'>,
    perform: (url: string) => Promise<Result>,
  ) {
    const start = performance.now();
    const running = perform(this.urls[request.node])
      .catch((cause): Result => {
        const error = `${cause.code ?? cause.cause?.code ?? ''} ${cause.message}`;
        return {
          outcome: request.updates && this.options.refusals?.test(error) ? 'refused' : 'unknown',
          error,
        };
      })
      .then((result) => {
        const operation = { ...request, ...result, start, end: performance.now() };
        this.operations.push(operation);
        if (result.error) this.avoided[request.node] = operation.end + (this.options.backOffMs ?? 0);
        this.pending[request.node].delete(running);
        return operation;
      });
    this.pending[request.node].add(running);
    return running;
  }
}

/** The pack of one commit has its three objects. Stock git checks the content of others. */
function checkPack(pack: Buffer) {
  const whole = createHash('sha1').update(pack.subarray(0, -20)).digest().equals(pack.subarray(-20));
  if (!whole || pack.readUInt32BE(8) !== 3) throw new Error(`a wrong pack: ${pack.toString('hex', 0, 12)}`);
}
