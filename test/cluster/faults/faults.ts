import { rmSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import type { Random } from '../../support/random.ts';
import { osd } from '../osds.ts';
import { until, untilItWorks } from '../servers.ts';
import type { Rig } from './rig.ts';

const THREE = [0, 1, 2];

export interface Fault {
  kind: keyof typeof KINDS;
  /** A node or an OSD. */
  target: number;
  /** It lasts at least this long, and until it has had its effect. */
  milliseconds: number;
  /** A node's fault strikes just as it sends a swap. */
  midSwap: boolean;
  /** Whether what a cut held up arrives in the end. */
  late: boolean;
  /** It starts without waiting for the fault before it, if that is in another layer. */
  overlaps: boolean;
}

/** Starts a fault, waits for proof that it bites, and returns how to end it. */
type Injection = (rig: Rig, fault: Fault) => Promise<() => unknown>;

async function cut({ network }: Rig, { late }: Fault, rule: (from: string, to: string) => boolean) {
  const { holdsTraffic, heal } = network.cut(rule);
  await until('the cut holds up traffic', holdsTraffic);
  return () => heal(late);
}

const leaderAmong = (rig: Rig, members: number[]) =>
  until('etcd has a leader', async () => {
    const roles = await Promise.all(members.map(rig.role));
    return (
      !roles.includes(undefined) && roles.includes('leader') && { member: members[roles.indexOf('leader')] }
    );
  });

function leaderFault(inject: (rig: Rig, member: number, fault: Fault) => ReturnType<Injection>): Injection {
  return async (rig, fault) => {
    const { member } = await leaderAmong(rig, THREE);
    const end = await inject(rig, member, fault);
    await leaderAmong(rig, THREE.toSpliced(member, 1));
    return async () => (await end(), leaderAmong(rig, THREE));
  };
}

function osdFault(action: 'kill' | 'pause' | 'cut', ...remedy: ('kill' | 'start' | 'resume')[]): Injection {
  return async (_, { target }) => {
    const reaches = (state: string) =>
      until(`the OSD is ${state}`, async () => (await osd(target, 'state')) === state);
    await reaches('up');
    await osd(target, action);
    await reaches('down');
    return async () => {
      for (const step of remedy) await osd(target, step);
      await reaches('up');
    };
  };
}

/** The first word of each is its layer, which has one fault at a time. */
export const KINDS = {
  async 'node killed'({ nodes }, { target }) {
    const node = nodes[target];
    await node.stop('SIGKILL');
    rmSync(node.data, { recursive: true, force: true });
    return () => untilItWorks(() => node.start(), 120);
  },
  async 'node paused'({ nodes }, { target }) {
    const { pid, url } = nodes[target];
    process.kill(pid, 'SIGSTOP');
    const ask = () =>
      fetch(`${url}/-/ready`, { signal: AbortSignal.timeout(500) }).then((answer) => answer.text());
    await until('the node is silent', () =>
      ask().then(
        () => false,
        () => true,
      ),
    );
    return () => process.kill(pid, 'SIGCONT');
  },
  'node cut off': (rig, fault) => cut(rig, fault, (...ends) => ends.includes(`node-${fault.target}`)),
  // Its swaps apply, and it is not told.
  'node deaf to etcd': (rig, fault) =>
    cut(rig, fault, (from, to) => from.startsWith('etcd') && to === `node-${fault.target}`),

  'etcd leader killed': leaderFault(async ({ etcd }, member) => {
    await etcd.servers[member].kill();
    return () => etcd.start(member);
  }),
  'etcd leader paused': leaderFault(async ({ etcd }, member) => {
    etcd.servers[member].signal('SIGSTOP');
    return () => etcd.servers[member].signal('SIGCONT');
  }),
  // The nodes still reach it, so it could answer from its old state.
  'etcd leader cut off': leaderFault((rig, member, fault) =>
    cut(
      rig,
      fault,
      (...ends) => ends.includes(`etcd-${member}`) && !ends.some((end) => end.startsWith('node')),
    ),
  ),

  'OSD killed': osdFault('kill', 'start'),
  'OSD paused': osdFault('pause', 'resume'),
  'OSD cut off': osdFault('cut', 'kill', 'start'),
} satisfies Record<string, Injection>;

/** Deals the kinds like cards, so each comes once before any comes again. */
export function planFaults(random: Random, count: number): Fault[] {
  const kinds = Object.keys(KINDS) as Fault['kind'][];
  let deck: typeof kinds = [];
  return Array.from({ length: count }, (_, at) => {
    if (deck.length === 0) deck = random.sample(kinds, kinds.length);
    const kind = deck.pop();
    // In one round of five they are long, and a node's outlast all its attempts to reach etcd.
    const long = Math.floor(at / kinds.length) % 5 === 1;
    return {
      kind,
      target: random.pick(THREE),
      milliseconds: (long ? (kind.startsWith('node') ? 23_000 : 8000) : 500) + random.below(2500),
      midSwap: at < 2 * kinds.length || random.chance(0.7),
      late: random.chance(0.5),
      overlaps: random.chance(0.5),
    };
  });
}

interface Progress {
  /** Resolves once pushes have gone through in spite of a fault, which gives a stale copy something to miss. */
  despite(): Promise<unknown>;
  /** Awaited whenever no fault is left, with the share of the plan that is done. */
  recovered(share: number): Promise<unknown>;
}

/** Injects the faults, and returns when each began and ended. */
export async function injectFaults(rig: Rig, plan: Fault[], { despite, recovered }: Progress) {
  const fired: (Fault & { start: number; end: number })[] = [];
  const layers = new Map<string, Promise<void>>();
  async function strike(fault: Fault) {
    const start = performance.now();
    const shortest = sleep(fault.milliseconds);
    const end = await KINDS[fault.kind](rig, fault);
    await Promise.all([shortest, despite()]);
    await end();
    fired.push({ ...fault, start, end: performance.now() });
  }
  for (const [at, fault] of plan.entries()) {
    const [layer] = fault.kind.split(' ');
    if (!fault.overlaps || layers.has(layer)) {
      await Promise.all(layers.values());
      layers.clear();
      await recovered(at / plan.length);
    }
    const struck = new Promise<void>((resolve) => {
      const act = () => resolve(strike(fault));
      // Of all that a node sends to etcd, only a manifest names a reftable.
      if (layer === 'node' && fault.midSwap) rig.network.tap(`node-${fault.target}`, 'etcd', '.ref', act);
      else act();
    });
    layers.set(layer, struck);
  }
  await Promise.all(layers.values());
  await recovered(1);
  return fired;
}
