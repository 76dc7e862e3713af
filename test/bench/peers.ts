// Measures lookups, a stream's throughput and the return after a partition, with 80 ms between regions. It needs root.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import { parseArgs } from 'node:util';
import { RegionNetwork } from '../regions/network.ts';
import { preparePeerProcesses } from '../regions/peer-processes.ts';
import { runSwarm } from '../regions/swarm.ts';
import { TestAuthority } from '../support/federation-certificates.ts';
import { Sandbox } from '../support/sandbox.ts';

const STREAM_MIB = 128;
const PARTITION_SECONDS = [6, 13, 31];

const { values } = parseArgs({
  options: {
    peers: { type: 'string', default: '50' },
    lookups: { type: 'string', default: '3' },
    seed: { type: 'string', default: '1' },
    only: { type: 'string' },
  },
});

const quantile = (numbers: number[], share: number) =>
  numbers.toSorted((a, b) => a - b)[Math.ceil(share * numbers.length) - 1];

async function lookups(box: Sandbox) {
  const [size, lookupsEach, seed] = [values.peers, values.lookups, values.seed].map(Number);
  const result = await runSwarm(box, { size, holderEvery: 1, lookupsEach, seed, parallel: 4 });
  console.log(`${size} peers joined and announced their records in ${(result.joinMs / 1000).toFixed(1)} s.`);
  console.log(
    `${result.survivors} survive, with ${quantile(result.connections, 0.5)} peers each (median).\n`,
  );
  console.log('| Lookup | Found | Hops: mean, most | Median ms | 95th percentile | Slowest |');
  console.log('| --- | --- | --- | --- | --- | --- |');
  for (const [name, all] of Object.entries(result.lookups)) {
    const found = all.filter((one) => one.found);
    const hops = found.flatMap((one) => one.hops ?? []);
    const mean = (hops.reduce((sum, each) => sum + each, 0) / hops.length).toFixed(2);
    const times = [0.5, 0.95, 1].map((share) =>
      Math.round(
        quantile(
          all.map(({ ms }) => ms),
          share,
        ),
      ),
    );
    const cells = [
      name,
      `${found.length} of ${all.length}`,
      hops.length ? `${mean}, ${Math.max(...hops)}` : '',
    ];
    console.log(`| ${[...cells, ...times].join(' | ')} |`);
    if (found.length < all.length) process.exitCode = 1;
  }
}

async function twoRegions(box: Sandbox) {
  const ca = new TestAuthority('eu');
  const network = await RegionNetwork.start(box, ['eu', 'us']);
  const startProcess = await preparePeerProcesses(box);
  const eu = await startProcess(network.host('eu')).startPeer(ca);
  const us = await startProcess(network.host('us')).startPeer(ca, { seed: [eu.address] });
  const untilConnected = async () => {
    while ((await us.process.call('peers', us.locator)).length === 0) await sleep(20);
  };
  await untilConnected();
  return { network, eu, us, untilConnected };
}

/** The same bytes over plain TCP show what the emulated link itself can carry. */
async function stream(box: Sandbox) {
  const { network, eu, us } = await twoRegions(box);
  const [sink, source] = [network.host('eu'), network.host('us')];
  const listen = `net.createServer((socket) => socket.resume()).listen(9000, () => console.log('ready'))`;
  await once(spawn(...sink.command(process.execPath, ['-e', listen])).stdout, 'data');
  const send = `const bytes = Buffer.alloc(${STREAM_MIB} * 2 ** 20);
    const socket = net.connect(9000, '${sink.address}', () => {
      const start = performance.now();
      socket.end(bytes).resume().on('close', () => console.log(performance.now() - start));
    })`;
  for (let round = 0; round < 3; round++) {
    const { stdout } = await source.box.run('.', process.execPath, ['-e', send]);
    const { ms } = await us.process.call('send', us.locator, eu.locator, STREAM_MIB);
    const [ours, plain] = [ms, Number(stdout)].map((time) => (STREAM_MIB * 1000) / time);
    console.log(`A stream carries ${ours.toFixed(1)} MiB/s, and plain TCP ${plain.toFixed(1)} MiB/s.`);
  }
}

async function partition(box: Sandbox) {
  const { network, eu, us, untilConnected } = await twoRegions(box);
  for (const seconds of PARTITION_SECONDS) {
    const heal = await network.cut('us');
    await us.process.call('disconnect', us.locator, eu.locator);
    await sleep(seconds * 1000);
    await heal();
    const start = performance.now();
    await untilConnected();
    await us.process.call('send', us.locator, eu.locator, 0);
    const ms = Math.round(performance.now() - start);
    console.log(`After a partition of ${seconds} s, a message is answered ${ms} ms after it heals.`);
  }
}

for (const part of [lookups, stream, partition].filter(({ name }) => name === (values.only ?? name))) {
  const box = new Sandbox();
  await part(box).finally(() => box.dispose());
}
