// The faults that a federation is put through, and their order.
import { setTimeout as sleep } from 'node:timers/promises';
import { until, untilItWorks } from '../../cluster/servers.ts';
import type { Random } from '../../support/random.ts';
import { DOUBLED, REGIONS, ROOT } from '../federation.ts';
import type { Rig } from './rig.ts';

export interface Fault {
  kind: keyof typeof KINDS;
  /** It lasts at least this long. */
  milliseconds: number;
}

/** `other` and `third` are the regions that are not the home when the fault starts, in random order. */
interface Cast {
  home: string;
  other: string;
  third: string;
  random: Random;
}

type End = () => unknown;
/** Starts a fault, and returns how to end it. */
type Injection = (rig: Rig, cast: Cast) => Promise<End>;

/** Longer than the silence after which a node gives a region up. */
const LONG_MS = 7000;

/** A fault that strikes at a random moment of a move. The operator repeats the command afterwards. */
function duringMove(inject: Injection): Injection {
  return async (rig, cast) => {
    const moving = rig.move(cast.random.pick(REGIONS), cast.other).catch(() => {});
    await sleep(cast.random.below(rig.moveMs));
    const end = await inject(rig, cast);
    return async () => {
      await end();
      await moving;
      // A move that was broken off must not keep pushes waiting for that command.
      await rig.recovered();
      await rig.moveInTheEnd(cast.other);
    };
  };
}

export const KINDS = {
  'home cut off': ({ network }, { home }) => network.cut(home),
  'replica cut off': ({ network }, { other }) => network.cut(other),
  'link to the home cut': ({ network }, { home, other }) => network.cut(home, [other]),
  // A push that it forwards applies, and it is not told.
  'replica deaf to the home': ({ network }, { home, other }) => network.cutOneWay(home, other),
  'home killed': (rig, { home }) => rig.kill(home),
  'replica killed': (rig, { other }) => rig.kill(other),
  // If that region has two nodes, the other goes on.
  async 'one node of the home killed'(rig, { random }) {
    await rig.moveInTheEnd(DOUBLED);
    return rig.kill(DOUBLED, [random.pick(rig.federation.nodesOf(DOUBLED))]);
  },
  'home paused': async (rig, { home }) => rig.pause(home),

  async 'two moves at once'(rig, { other, third }) {
    await Promise.allSettled([rig.move(third, other), rig.move(other, third)]);
    return () => rig.moveInTheEnd(other);
  },
  'old home killed in a move': duringMove((rig, { home }) => rig.kill(home)),
  'new home killed in a move': duringMove((rig, { other }) => rig.kill(other)),
  'region cut off in a move': duringMove(({ network }, { random }) => network.cut(random.pick(REGIONS))),

  async 'forced move'(rig, { home, random }) {
    const [lost, heir] = await rig.moveAwayFromRoot(home, random);
    const heal = await rig.network.cut(lost);
    await rig.pushedThrough(lost);
    const restart = await rig.kill(lost);
    // The kernel goes on sending what the killed nodes have written, so the cut lasts until they are given up.
    const findSetAside = await rig.force(lost, heir);
    await heal();
    return async () => {
      // At first the old home reaches nobody who could tell it, or only one of the regions.
      const unreached = random.pick([[ROOT], [heir], undefined]);
      const reconnect = await rig.network.cut(lost, unreached);
      await restart();
      await rig.askedThrough(lost);
      await reconnect();
      await untilItWorks(findSetAside, 120);
    };
  },
} satisfies Record<string, Injection>;

/** Each kind comes once before any comes again. Every second round is long enough for regions to be given up. */
export function planFaults(random: Random, count: number, kinds = Object.keys(KINDS) as Fault['kind'][]) {
  const unknown = kinds.find((kind) => !(kind in KINDS));
  if (unknown)
    throw new Error(`there is no fault "${unknown}"; the kinds are: ${Object.keys(KINDS).join('; ')}`);
  const rounds = Array.from({ length: Math.ceil(count / kinds.length) }, (_, round) =>
    random
      .sample(kinds, kinds.length)
      .map((kind): Fault => ({ kind, milliseconds: (round % 2 === 1 ? LONG_MS : 500) + random.below(1500) })),
  );
  return rounds.flat().slice(0, count);
}

/** Injects one fault at a time. After each, every node must take pushes again, and the clients get their share of `operations` done. */
export async function injectFaults(rig: Rig, plan: Fault[], random: Random, operations: number) {
  for (const [at, fault] of plan.entries()) {
    const home = await rig.home();
    const [other, third] = random.sample(
      REGIONS.filter((region) => region !== home),
      2,
    );
    const record = { ...fault, home, other, start: performance.now(), end: Infinity };
    rig.faults.push(record);
    const end = await KINDS[fault.kind](rig, { home, other, third, random });
    await sleep(fault.milliseconds);
    await end();
    await rig.recovered();
    record.end = performance.now();
    if (plan.length > 10)
      console.log(
        `${at + 1}/${plan.length}: ${fault.kind}, ${((record.end - record.start) / 1000).toFixed(0)} s`,
      );
    const done = rig.workload.operations;
    while (done.length < ((at + 1) / plan.length) * operations) {
      const before = done.length;
      await until('the clients go on', () => done.length > before);
    }
  }
}
