import { DhtError } from '../shared/errors.ts';
import type { SizeCheck } from '../shared/protocol/pkt-line.ts';

export const MIB = 2 ** 20;
/** Deflate alone can expand data almost this many times, so only expansion beyond it is limited. */
export const FREE_EXPANSION = 1000;

interface Limit {
  /** What is limited, worded as the subject of an error message. */
  subject: string;
  default: number;
  min?: number;
  max?: number;
  /** What a user can do about it. */
  advice: string;
}

const IN_PARTS = 'push the history in parts';

/** What one request or client may ask of a node. A name that ends in Mib or Seconds gives its unit. */
export const LIMITS = {
  packMib: { subject: "a pack's size", default: 65_536, advice: IN_PARTS },
  expansionMib: {
    subject: `what a pack inflates to beyond ${FREE_EXPANSION} times its size`,
    default: 16_384,
    advice: IN_PARTS,
  },
  objectMib: { subject: "an object's size", default: 16_384, advice: 'take the file out of the history' },
  treeMib: { subject: 'the size of a tree, commit or tag', default: 32, max: 64, advice: 'make it smaller' },
  // A Map holds at most 2 ** 24 entries.
  objects: {
    subject: 'the number of objects that a pack holds or links to',
    default: 16_000_000,
    max: 16_000_000,
    advice: IN_PARTS,
  },
  deltaDepth: { subject: "a delta chain's length", default: 10_000, advice: 'run "git repack -adf" first' },
  treeDepth: { subject: 'the nesting of directories', default: 2048, advice: 'flatten them' },
  // The minimum leaves room for a frame of pack data.
  messageMib: {
    subject: "a message's size",
    default: 64,
    min: 2,
    max: 1024,
    advice: 'name fewer refs at a time',
  },
  pushRefs: { subject: 'the number of refs in a push', default: 250_000, advice: 'push fewer at a time' },
  wants: {
    subject: 'the number of wants in a fetch',
    default: 500_000,
    advice: 'fetch fewer refs at a time',
  },
  haves: {
    subject: 'the number of commits that a client says it has',
    default: 500_000,
    advice: 'fetch with --negotiation-tip',
  },
  lfsObjectMib: { subject: "an LFS object's size", default: 65_536, advice: 'split the file' },
  lfsBatch: {
    subject: 'the number of objects in an LFS batch',
    default: 1000,
    advice: 'lower lfs.transfer.batchSize',
  },
  readEntries: {
    subject: 'the number of files and folders that one read visits',
    default: 5_000_000,
    advice: 'ask for a smaller path',
  },
  // Removing all of them is one transaction, of which etcd limits the size.
  webhooks: {
    subject: "the number of a repository's webhooks",
    default: 20,
    max: 100,
    advice: 'remove one first',
  },
  clientConnections: {
    subject: 'the number of connections from one address',
    default: 20_000,
    advice: 'try again later',
  },
  clientSubscriptions: {
    subject: "the number of one client's subscriptions",
    default: 20_000,
    advice: 'unregister some repositories',
  },
  clientRequests: {
    subject: "the number of one client's running requests",
    default: 4000,
    advice: 'try again',
  },
  silenceSeconds: {
    subject: 'the time for which a client neither sends nor reads',
    default: 600,
    max: 86_400,
    advice: 'try again',
  },
} satisfies Record<string, Limit>;

export type LimitName = keyof typeof LIMITS;
export type Limits = Record<LimitName, number>;

export const LIMIT_NAMES = Object.keys(LIMITS) as LimitName[];

export function limitsFrom(value: (name: LimitName) => number): Limits {
  return Object.fromEntries(LIMIT_NAMES.map((name) => [name, value(name)])) as Limits;
}

export function rangeOf(name: LimitName): [min: number, max: number] {
  const { min = 1, max = 1e9 }: Limit = LIMITS[name];
  return [min, max];
}

export function flagOf(name: LimitName): string {
  return `--max-${name.replace(/[A-Z]/g, (letter) => `-${letter.toLowerCase()}`)}`;
}

export class OverLimit extends DhtError {
  constructor(
    limits: Limits,
    readonly limit: LimitName,
  ) {
    const { subject, advice } = LIMITS[limit];
    const unit = limit.endsWith('Mib') ? ' MiB' : limit.endsWith('Seconds') ? ' s' : '';
    const ask = limits[limit] < rangeOf(limit)[1] ? ", or ask the node's operator to raise it" : '';
    const data = { flag: flagOf(limit), limit: limits[limit] };
    const problem = `${subject} is over the limit of ${data.limit}${unit} (${data.flag})`;
    super('over-limit', problem, { ...data, advice: advice + ask });
  }
}

/** Sizes are given in bytes. Data that was accepted before is checked without `limits`, and always passes. */
export function checkLimit(limits: Limits | undefined, name: LimitName, amount: number): void {
  if (limits && amount > limits[name] && (!name.endsWith('Mib') || amount > limits[name] * MIB))
    throw new OverLimit(limits, name);
}

export function checkFetchSize(
  limits: Limits,
  { wants, haves, shallows }: Record<'wants' | 'haves' | 'shallows', { length: number }>,
): void {
  checkLimit(limits, 'wants', wants.length);
  checkLimit(limits, 'haves', haves.length + shallows.length);
}

export function messageCheck(limits: Limits): SizeCheck {
  return (bytes) => checkLimit(limits, 'messageMib', bytes);
}
