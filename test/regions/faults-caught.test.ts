// The checker must fail a federation that really breaks its rules. An operator can cause both cases.
import { test } from 'vitest';
import { untilItWorks } from '../cluster/servers.ts';
import { Random } from '../support/random.ts';
import { Sandbox } from '../support/sandbox.ts';
import { checkRegions } from './faults/checker.ts';
import { Rig } from './faults/rig.ts';
import { ROOT } from './federation.ts';

test.concurrent(
  'it catches a replica that serves stale reads in a partition',
  async ({ expect, onTestFinished }) => {
    const box = new Sandbox();
    onTestFinished(() => box.dispose());
    const rig = await Rig.start(box, 2, { flags: ['--replica-stale-seconds', '600'] });
    await rig.readThrough('asia');
    const heal = await rig.network.cut('asia');
    await rig.pushedThrough(ROOT);
    await rig.readThrough('asia');
    await heal();
    const violations = checkRegions(await rig.finish());

    expect(new Set(violations.map(({ kind }) => kind))).toEqual(new Set(['not linearizable']));
    // The first operation of each saw an older value than the second had, although it started later.
    const stale = violations.map(({ operations }) => rig.federation.nodes[operations[0].node].region);
    expect(stale).toContain('asia');
    expect(stale).not.toContain(ROOT);
  },
);

test.concurrent(
  'it catches a second home: one that is only cut off when a move is forced',
  async ({ expect, onTestFinished }) => {
    const box = new Sandbox();
    onTestFinished(() => box.dispose());
    const rig = await Rig.start(box, 3);
    const [lost, heir] = await rig.moveAwayFromRoot(ROOT, new Random(3));
    const heal = await rig.network.cut(lost);
    const findSetAside = await rig.force(lost, heir);
    const forced = performance.now();
    await Promise.all([rig.pushedThrough(lost), rig.pushedThrough(heir)]);
    await heal();
    await untilItWorks(findSetAside, 120);
    const violations = checkRegions(await rig.finish());

    const lostSince = violations
      .filter(({ kind, operations }) => kind === 'lost push' && operations[0].start > forced)
      .map(({ operations }) => rig.federation.nodes[operations[0].node].region);
    expect(new Set(lostSince)).toEqual(new Set([lost]));
  },
);
