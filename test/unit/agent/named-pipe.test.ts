// The agent's socket as it is on Windows. Unix sockets in a folder that anyone could write to stand in for named pipes.
import { EventEmitter, once } from 'node:events';
import { readFileSync, statSync } from 'node:fs';
import { createServer } from 'node:net';
import { expect, onTestFinished, test, vi } from 'vitest';
import { dial } from '../../../agent/client/dial.ts';
import { readLine, writeLine } from '../../../agent/client/greeting.ts';
import { dialPipe, latestPipe } from '../../../agent/client/named-pipe.ts';
import { claimSocket } from '../../../agent/daemon/claim.ts';
import { whenUnused } from '../../../agent/daemon/session.ts';
import { sandbox } from '../../support/sandbox.ts';

function setUp() {
  const box = sandbox();
  const home = box.path('home');
  const greeted: unknown[] = [];
  async function start() {
    const claim = await claimSocket(home, box.path('p-'));
    claim?.publish(async (socket) => {
      // Another agent only looks whether this one is there.
      const greeting = await readLine(socket).catch(() => undefined);
      if (greeting) greeted.push(greeting);
      writeLine(socket, { welcome: true });
      socket.destroySoon();
    });
    box.defer(() => claim?.release());
    return claim;
  }
  return { box, home, greeted, start };
}

test('one of several agents gets the home, under a new name each time, and a client that can read it is served', async () => {
  const { box, home, greeted, start } = setUp();
  const claims = (await Promise.all([start(), start(), start()])).filter(Boolean);
  expect(claims.map((claim) => claim.held())).toEqual([true]);
  const first = latestPipe(home)!;
  expect(statSync(box.path('home/run/claim.1')).mode & 0o077).toBe(0);
  const socket = (await dialPipe(first))!;
  writeLine(socket, { mode: 'api' });
  expect([await readLine(socket), greeted]).toEqual([{ welcome: true }, [{ mode: 'api' }]]);
  socket.destroy();

  claims[0].release();
  await start();
  expect(claims[0].held()).toBe(false);
  expect(latestPipe(home)!.path).not.toBe(first.path);
  expect(latestPipe(home)!.secret).not.toBe(first.secret);
});

test("a client without the secret is not served, even if it sends the agent's own proof back", async () => {
  const { home, greeted, start } = setUp();
  await start();
  const pipe = latestPipe(home)!;
  expect(await dialPipe({ ...pipe, secret: 'guessed' })).toBeUndefined();

  const [first, second] = [(await dial(pipe.path))!, (await dial(pipe.path))!];
  writeLine(first, { challenge: 'x' });
  writeLine(second, { challenge: (await readLine(first)).challenge });
  writeLine(first, { proof: (await readLine(second)).proof });
  writeLine(first, { mode: 'api' });
  await once(first.resume(), 'close');
  second.destroy();
  expect(greeted).toEqual([]);
});

test("a program that takes over a stopped agent's name learns nothing, and keeps no agent from starting", async () => {
  const { box, home, start } = setUp();
  (await start())!.release();
  const { path, secret } = latestPipe(home)!;
  let heard = '';
  const impostor = createServer((socket) => {
    socket.on('error', () => {}).on('data', (data) => (heard += data));
    writeLine(socket, { proof: '0'.repeat(64), challenge: 'x' });
  });
  await once(impostor.listen(path), 'listening');
  onTestFinished(() => void impostor.close());
  expect(await dialPipe(latestPipe(home))).toBeUndefined();
  expect((await start())?.held()).toBe(true);
  await expect.poll(() => heard).toMatch(/^(\{"challenge":"\w+"\}\n){2}$/);
  expect(readFileSync(box.path('home/run/claim.2'), 'utf8')).not.toContain(secret);
});

test('an agent that would hold up an update stops when its last client has gone', () => {
  vi.useFakeTimers();
  onTestFinished(() => void vi.useRealTimers());
  const stop = vi.fn();
  const onClient = whenUnused(stop, 3000);
  const [editor, command] = [new EventEmitter(), new EventEmitter()];
  onClient(editor);
  onClient(command);
  command.emit('close');
  vi.advanceTimersByTime(60_000);
  editor.emit('close');
  vi.advanceTimersByTime(2999);
  expect(stop).not.toHaveBeenCalled();
  vi.advanceTimersByTime(1);
  expect(stop).toHaveBeenCalledOnce();
});
