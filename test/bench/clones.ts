import assert from 'node:assert/strict';
import { rmSync, statSync, readdirSync } from 'node:fs';
import { join } from 'node:path';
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
    assert.equal(await box.git('clone', 'show-ref'), refs);
    if (!checked) await box.git('clone', 'fsck', '--connectivity-only');
    const folder = box.path('clone/objects/pack');
    const packs = readdirSync(folder).filter((name) => name.endsWith('.pack'));
    const bytes = packs.reduce((sum, name) => sum + statSync(join(folder, name)).size, 0);
    await discard('clone');
    return { seconds, cpu, bytes };
  };

  const of = await inTurns(Math.min(runs, 3), {
    git: clone(git, ['clone']),
    borrowing: clone(git, ['clone', '--reference', box.path(SERVED)]),
    stock: clone(node, ['clone']),
    async first() {
      await box.tryGit('.', ['dht', 'agent', 'stop']);
      rmSync(box.env.GIT_DHT_HOME!, { recursive: true, force: true });
      await dht('.', 'agent', 'start');
      return clone(node, ['dht', 'clone'])();
    },
    second: () => clone(node, ['dht', 'clone'])().finally(() => (checked = true)),
  });
  printHeading('Bare clone, on loopback');
  printRow('First `git dht clone`', 's', of('first', 'seconds'), of('git', 'seconds'));
  printRow('Its server CPU', 's', of('first', 'cpu'), of('git', 'cpu'));
  printRow('Its pack', 'bytes', of('first', 'bytes'), of('git', 'bytes'));
  printRow(
    'Second `git dht clone`, beside `git clone --reference`',
    's',
    of('second', 'seconds'),
    of('borrowing', 'seconds'),
  );
  printRow('Stock `git clone`', 's', of('stock', 'seconds'), of('git', 'seconds'));
  printRow('Its server CPU', 's', of('stock', 'cpu'), of('git', 'cpu'));
}
