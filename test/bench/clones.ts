import assert from 'node:assert/strict';
import { rmSync, statSync, readdirSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { AgentClient } from '../../agent/client/index.ts';
import { inTurns, printHeading, printRow, timed } from './report.ts';
import { SERVED, type Stage } from './stage.ts';

/** Bare clones on loopback. */
export async function clones({ box, runs, dht, git, node, discard }: Stage) {
  const refs = await box.git(SERVED, 'show-ref');
  let checked = false;
  const clone = (server, command: string[]) => async () => {
    // What the last clone left to be written must not slow this one.
    await box.run('.', 'sync', []);
    const before = server.cpu();
    const seconds = await timed(() => box.git('.', ...command, '-q', '--bare', server.near(), 'clone'));
    const cpu = server.cpu() - before;
    const untilVerified = seconds + (command.includes('--verify=later') ? await timed(verification) : 0);
    assert.equal(await box.git('clone', 'show-ref'), refs);
    if (!checked) await box.git('clone', 'fsck', '--connectivity-only');
    const folder = box.path('clone/objects/pack');
    const packs = readdirSync(folder).filter((name) => name.endsWith('.pack'));
    const bytes = packs.reduce((sum, name) => sum + statSync(join(folder, name)).size, 0);
    await discard('clone');
    return { seconds, untilVerified, cpu, bytes };
  };
  const firstClone = (flags: string[]) => async () => {
    await box.tryGit('.', ['dht', 'agent', 'stop']);
    rmSync(box.env.GIT_DHT_HOME!, { recursive: true, force: true });
    await dht('.', 'agent', 'start');
    return clone(node, ['dht', 'clone', ...flags])();
  };
  /** Waits for the verification in the background, which must succeed, and must not slow the next clone. */
  async function verification() {
    const client = (await AgentClient.join({ home: box.env.GIT_DHT_HOME }))!;
    const state = async () =>
      (await client.call('status', { path: box.path('clone') })).repositories[0].verification?.state;
    try {
      while ((await state()) === 'pending') await sleep(100);
      assert.equal(await state(), undefined);
    } finally {
      client.close();
    }
  }

  const of = await inTurns(Math.min(runs, 3), {
    git: clone(git, ['clone']),
    borrowing: clone(git, ['clone', '--reference', box.path(SERVED)]),
    stock: clone(node, ['clone']),
    later: firstClone(['--verify=later']),
    first: firstClone([]),
    second: () => clone(node, ['dht', 'clone'])().finally(() => (checked = true)),
  });
  printHeading('Bare clone, on loopback');
  printRow('First `git dht clone`', 's', of('first', 'seconds'), of('git', 'seconds'));
  printRow('Its server CPU', 's', of('first', 'cpu'), of('git', 'cpu'));
  printRow('Its pack', 'bytes', of('first', 'bytes'), of('git', 'bytes'));
  printRow('First `git dht clone --verify=later`', 's', of('later', 'seconds'), of('git', 'seconds'));
  printRow('Until git has verified it', 's', of('later', 'untilVerified'), of('git', 'seconds'));
  printRow('Its server CPU', 's', of('later', 'cpu'), of('git', 'cpu'));
  printRow(
    'Second `git dht clone`, beside `git clone --reference`',
    's',
    of('second', 'seconds'),
    of('borrowing', 'seconds'),
  );
  printRow('Stock `git clone`', 's', of('stock', 'seconds'), of('git', 'seconds'));
  printRow('Its server CPU', 's', of('stock', 'cpu'), of('git', 'cpu'));
}
