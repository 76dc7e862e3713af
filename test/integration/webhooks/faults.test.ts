// A short run of `npm run test:webhooks`.
import { expect, test } from 'vitest';
import { openDataFolder } from '../../../server/backend/data-folder.ts';
import { sandbox } from '../../support/sandbox.ts';
import { violations } from './faults/check.ts';
import { runWithFaults } from './faults/run.ts';

test('no update is lost or out of order while nodes and the receiver are killed, and the check would tell', async () => {
  const box = sandbox();
  const { meta, chunks } = await openDataFolder(box.path('node-data'));
  box.defer(() => Promise.all([meta.close(), chunks.close()]));
  /** The long run waits the ten seconds in which a dead node's lock expires. */
  async function afterKill() {
    for await (const { key } of meta.scan('locks/webhooks/'))
      await meta.transact({ expect: [], delete: [key] });
  }
  const faults = ['kill the sender', 'kill the receiver', 'kill everything'];
  const observed = await runWithFaults(box, { seed: '1', nodes: 2, pushers: 3, faults, afterKill });
  expect(violations(observed)).toEqual([]);
  expect(observed.acknowledged.length).toBeGreaterThan(20);

  const { received, acknowledged } = observed;
  const [first, last] = [received[0], received.at(-1)];
  const kindsWith = (events) =>
    new Set(violations({ ...observed, received: events }).map((line) => line.split(':')[0]));
  const [{ ref, after }] = acknowledged;
  expect(kindsWith(received.filter((each) => each.ref !== ref || each.after !== after))).toEqual(
    new Set(['lost', 'acknowledged and lost']),
  );
  expect(kindsWith([...received.filter(({ id }) => id !== first.id), first])).toEqual(
    new Set(['out of order']),
  );
  expect(kindsWith([...received, { ...last, id: 'another' }])).toEqual(new Set(['wrong id']));
  expect(kindsWith([...received, { ...last, id: 'another', version: 0 }])).toEqual(
    new Set(['not in the history']),
  );
  expect(kindsWith([...received, first])).toEqual(new Set());
});
