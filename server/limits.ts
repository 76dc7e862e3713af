import { DhtError } from '../shared/errors.ts';
import type { SizeCheck } from '../shared/protocol/pkt-line.ts';

export const MIB = 2 ** 20;
/** Deflate alone comes near this, so only what deltas add beyond it counts as expansion. */
export const FREE_EXPANSION = 1000;

interface Limit {
  /** What it bounds, worded to start a refusal. */
  of: string;
  standard: number;
  least?: number;
  most?: number;
  /** What a user can do about it. */
  advice: string;
}

const IN_PARTS = 'push the history in parts';

/** What one request or client may ask of a node. A name that ends in Mib or Seconds gives its unit. */
export const LIMITS = {
  packMib: { of: "a pack's size", standard: 65_536, advice: IN_PARTS },
  expansionMib: {
    of: `what a pack inflates to beyond ${FREE_EXPANSION} times its size`,
    standard: 16_384,
    advice: IN_PARTS,
  },
  objectMib: { of: "an object's size", standard: 16_384, advice: 'take the file out of the history' },
  treeMib: { of: 'the size of a tree, commit or tag', standard: 32, most: 64, advice: 'make it smaller' },
  // A Map holds at most 2 ** 24 entries.
  objects: {
    of: 'the number of objects that a pack holds or links to',
    standard: 16_000_000,
    most: 16_000_000,
    advice: IN_PARTS,
  },
  deltaDepth: { of: "a delta chain's length", standard: 10_000, advice: 'run "git repack -adf" first' },
  treeDepth: { of: 'the nesting of directories', standard: 2048, advice: 'flatten them' },
  // A frame of pack data has to fit.
  messageMib: {
    of: "a message's size",
    standard: 64,
    least: 2,
    most: 1024,
    advice: 'name fewer refs at a time',
  },
  pushRefs: { of: 'the number of refs in a push', standard: 250_000, advice: 'push fewer at a time' },
  wants: { of: 'the number of wants in a fetch', standard: 500_000, advice: 'fetch fewer refs at a time' },
  haves: {
    of: 'the number of commits that a client says it has',
    standard: 500_000,
    advice: 'fetch with --negotiation-tip',
  },
  clientConnections: {
    of: 'the number of connections from one address',
    standard: 20_000,
    advice: 'try again later',
  },
  clientSubscriptions: {
    of: "the number of one client's subscriptions",
    standard: 20_000,
    advice: 'unregister some repositories',
  },
  clientRequests: { of: "the number of one client's running requests", standard: 4000, advice: 'try again' },
  silenceSeconds: {
    of: 'the time for which a client neither sends nor reads',
    standard: 600,
    most: 86_400,
    advice: 'try again',
  },
} satisfies Record<string, Limit>;

export type LimitName = keyof typeof LIMITS;
export type Limits = Record<LimitName, number>;

export const LIMIT_NAMES = Object.keys(LIMITS) as LimitName[];

export function limitsFrom(value: (name: LimitName) => number): Limits {
  return Object.fromEntries(LIMIT_NAMES.map((name) => [name, value(name)])) as Limits;
}

export function rangeOf(name: LimitName): [least: number, most: number] {
  const { least = 1, most = 1e9 }: Limit = LIMITS[name];
  return [least, most];
}

export function flagOf(name: LimitName): string {
  return `--max-${name.replace(/[A-Z]/g, (letter) => `-${letter.toLowerCase()}`)}`;
}

export class OverLimit extends DhtError {
  constructor(
    limits: Limits,
    readonly limit: LimitName,
  ) {
    const { of, advice } = LIMITS[limit];
    const unit = limit.endsWith('Mib') ? ' MiB' : limit.endsWith('Seconds') ? ' s' : '';
    const ask = limits[limit] < rangeOf(limit)[1] ? ", or ask the node's operator to raise it" : '';
    const data = { flag: flagOf(limit), limit: limits[limit] };
    super('over-limit', `${of} is over the limit of ${data.limit}${unit} (${data.flag}); ${advice}${ask}`, {
      data,
    });
  }
}

/** A size is given in bytes. Without `limits`, as for data that was accepted before, everything passes. */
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
