import { once } from 'node:events';
import { connect, createServer, type Socket } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import type { Sandbox } from './sandbox.ts';

/**
 * A TCP proxy that delays each direction by half of `roundTripMs`, and a new connection by all of it.
 * All its connections share `megabits` a second in each direction.
 * It counts bytes, and a round trip whenever the server speaks after the client has.
 */
export async function latencyProxy(box: Sandbox, target: string, roundTripMs: number, megabits = Infinity) {
  const [uplink, downlink] = [transmitter(megabits), transmitter(megabits)];
  const totals = { roundTrips: 0, up: 0, down: 0 };
  const sockets = new Set<Socket>();
  const server = createServer({ noDelay: true, allowHalfOpen: true }, (client) => {
    const upstream = connect({
      host: '127.0.0.1',
      port: Number(new URL(target).port),
      noDelay: true,
      allowHalfOpen: true,
    });
    const established = performance.now() + roundTripMs;
    let asked = false;
    const relay = (from: Socket, to: Socket, transmit: typeof uplink, observe: (data: Buffer) => void) => {
      let queue = Promise.resolve();
      const later = (sent: number, deliver: () => void) => {
        const due = Math.max(sent, established) + roundTripMs / 2;
        queue = queue.then(async () => {
          if (due > performance.now()) await sleep(due - performance.now());
          deliver();
        });
      };
      sockets.add(from);
      from.on('data', (data) => {
        observe(data);
        const sent = transmit(data.length);
        later(sent, () => to.write(data));
        // A sender waits for its turn, so that connections share the link. It resumes early, to keep the link full.
        const wait = sent - performance.now() - roundTripMs;
        if (wait <= 0) return;
        from.pause();
        setTimeout(() => from.resume(), wait);
      });
      from.on('end', () => later(performance.now(), () => to.end()));
      from.on('error', () => to.destroy()).on('close', () => sockets.delete(from));
    };
    relay(client, upstream, uplink, (data) => {
      totals.up += data.length;
      if (!isHeartbeat(data)) asked = true;
    });
    relay(upstream, client, downlink, (data) => {
      totals.down += data.length;
      if (!asked || isHeartbeat(data)) return;
      totals.roundTrips++;
      asked = false;
    });
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  box.defer(() => {
    server.close();
    for (const socket of sockets) socket.destroy();
  });

  return {
    url: `http://127.0.0.1:${server.address().port}`,
    /** The time that `work` takes, and the traffic meanwhile. */
    async measure(work: () => Promise<unknown>) {
      Object.assign(totals, { roundTrips: 0, up: 0, down: 0 });
      const start = performance.now();
      await work();
      return { seconds: (performance.now() - start) / 1000, ...totals };
    },
  };
}

/** One direction of a link. The function queues some bytes, and returns the time at which the last will have left. */
function transmitter(megabits: number) {
  let busyUntil = 0;
  return (bytes: number) => {
    busyUntil = Math.max(busyUntil, performance.now()) + (bytes * 8) / (megabits * 1000);
    return busyUntil;
  };
}

/** An empty WebSocket ping or pong, which nothing waits for. */
function isHeartbeat(data: Buffer) {
  return (data[0] === 0x89 || data[0] === 0x8a) && data.length <= 6;
}
