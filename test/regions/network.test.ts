// The other tests of this suite mean something only if the network does what they ask of it.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { expect, test } from 'vitest';
import { sandbox } from '../support/sandbox.ts';
import { RegionNetwork, ROUND_TRIP_MS, type Host } from './network.ts';

const GROUP = '239.1.1.1';

/** Runs a script on a host, and collects the lines that it prints. The first says that it is ready. */
async function startScript(host: Host, script: string) {
  const child = spawn(...host.command(process.execPath, ['-e', script]));
  const lines: string[] = [];
  const output = createInterface(child.stdout);
  await once(output, 'line');
  output.on('line', (line) => lines.push(line));
  return { lines, child };
}

async function startUdp(host: Host) {
  const { lines, child } = await startScript(
    host,
    `const socket = dgram.createSocket('udp4').on('message', (text) => console.log(String(text)));
     socket.bind(9000, () => console.log(socket.addMembership('${GROUP}')));
     readline.createInterface(process.stdin).on('line', (line) => socket.send(line.split(' ')[1], 9000, line.split(' ')[0]));`,
  );
  return { heard: lines, send: (address: string, text: string) => child.stdin.write(`${address} ${text}\n`) };
}

test('a request to another region takes the round trips, and its bytes are counted', async () => {
  const network = await RegionNetwork.start(sandbox(), ['eu', 'us']);
  const server = await network.addHost('eu');
  await startScript(
    server,
    `http.createServer((_, response) => response.end(Buffer.alloc(1e5))).listen(8000, console.log.bind(0, 'ready'))`,
  );
  const download = async (region: string) =>
    (await fetch(await network.host(region).reach(`http://${server.address}:8000/`))).arrayBuffer();

  expect((await download('eu')).byteLength).toBe(1e5);
  expect(await network.bytes()).toBe(0);
  const start = performance.now();
  expect((await download('us')).byteLength).toBe(1e5);
  expect(performance.now() - start).toBeGreaterThan(2 * ROUND_TRIP_MS);
  expect(await network.bytes({ from: 'eu', to: 'us' })).toBeGreaterThan(1e5);
  expect(await network.bytes({ from: 'us' })).toBeLessThan(1e4);
});

test('multicast stays in its region, and a cut drops packets one way until it is healed', async () => {
  const network = await RegionNetwork.start(sandbox(), ['eu', 'us']);
  const hosts = [network.host('eu'), await network.addHost('eu'), network.host('us')];
  const [eu, neighbour, us] = await Promise.all(hosts.map(startUdp));
  const heal = await network.cutOneWay('us', 'eu');
  eu.send(GROUP, 'multicast');
  eu.send(hosts[2].address, 'outward');
  us.send(hosts[1].address, 'lost');
  us.send(hosts[2].address, 'sent');
  await expect.poll(() => us.heard.toSorted()).toEqual(['outward', 'sent']);
  // The router has now read the packet that it must drop, since it reads its devices before a command.
  await network.bytes();
  await heal();
  us.send(hosts[1].address, 'healed');
  await expect.poll(() => neighbour.heard).toEqual(['multicast', 'healed']);
});

test('the processes in a network end when the test that made it is killed', async () => {
  const script = `
    import { spawn } from 'node:child_process';
    import { RegionNetwork } from ${JSON.stringify(join(import.meta.dirname, 'network.ts'))};
    const network = await RegionNetwork.start({ defer() {} }, ['eu']);
    spawn(...network.host('eu').command('sh', ['-c', 'echo $$; exec sleep 600']), { stdio: 'inherit' });`;
  const owner = spawn(process.execPath, ['--import', 'tsx', '--input-type=module', '-e', script]);
  const [pid] = await once(createInterface(owner.stdout), 'line');
  const isRunning = () => {
    try {
      return !readFileSync(`/proc/${pid}/stat`, 'utf8').includes(') Z');
    } catch {
      return false;
    }
  };
  expect(isRunning()).toBe(true);
  owner.kill('SIGKILL');
  await expect.poll(isRunning).toBe(false);
});
