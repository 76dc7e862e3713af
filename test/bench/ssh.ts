// `npm run bench:ssh -- PATH...`: clones over SSH, from a node and from sshd with git. docs/performance.md has the method.
import assert from 'node:assert/strict';
import { rmSync } from 'node:fs';
import { loadavg } from 'node:os';
import { resolve } from 'node:path';
import { parseArgs } from 'node:util';
import { NodeProcess } from '../support/node-process.ts';
import { Sandbox } from '../support/sandbox.ts';
import { sshClient } from '../support/ssh-client.ts';
import { inSandbox, startSshd } from '../support/sshd.ts';
import { corpusOf, prepare, type Source } from './corpus.ts';
import { allowedCores } from './processes.ts';
import { besideBest, inTurns, median, printTable, timed, type Row } from './report.ts';
import { serveCopy, SERVED } from './stage.ts';

const USAGE = `usage: npm run bench:ssh -- PATH... [--runs N] [--keep FOLDER]
  --keep FOLDER  keeps the repacked copies, and reuses them in later runs
This needs Linux and OpenSSH.`;

const WORK = { 'A bare clone': ['--bare'], 'A bare clone of depth 1': ['--bare', '--depth=1'] };

const options = { runs: { type: 'string', default: '5' }, keep: { type: 'string' } } as const;
const { values, positionals } = parseArgs({ options, allowPositionals: true });
const from = process.env.INIT_CWD ?? '.';
const runs = Number(values.runs);
if (positionals.length === 0 || !(runs > 0)) {
  console.error(USAGE);
  process.exit(2);
}

async function startNode(box: Sandbox) {
  const command = (...args: string[]) =>
    box.run('.', 'git-dht-node', ['key', ...args, '--data', 'node-data']);
  const { trust } = await sshClient(box);
  await command('add', 'Benchmark', 'ssh/user.pub', 'admin:*');
  const node = await new NodeProcess(box, undefined, ['--ssh-listen', '127.0.0.1:0']).start();
  trust(new URL(node.sshUrl).port, (await command('host')).stdout);
  return { node, url: `${node.sshUrl}/project.git` };
}

async function measure(box: Sandbox, source: Source): Promise<Record<string, Row>> {
  await serveCopy(
    box,
    (await prepare(box, source, values.keep ? resolve(from, values.keep) : box.path('kept'))).repo,
  );
  const sshd = await startSshd(box, inSandbox(box));
  await box.git('.', 'config', '--global', 'core.sshCommand', sshd.command);
  const { node, url } = await startNode(box);
  await box.git(SERVED, 'push', '-q', '--mirror', url);
  box.defer(() => box.tryGit('.', ['dht', 'agent', 'stop']));
  await box.git('.', 'dht', 'repo', 'set-head', url, await box.git(SERVED, 'branch', '--show-current'));
  await box.git('.', 'dht', 'repo', 'repack', url);
  await box.git('.', 'dht', 'agent', 'stop');

  const rows = {};
  for (const [title, flags] of Object.entries(WORK)) {
    const results = new Set<string>();
    const clone =
      (url: string, sshFlags = '', before?: () => Promise<unknown>) =>
      async () => {
        await before?.();
        // What the last clone left to be written must not slow this one.
        await box.run('.', 'sync', []);
        const ssh = `core.sshCommand=${sshd.command} ${sshFlags}`;
        const seconds = await timed(() => box.git('.', '-c', ssh, 'clone', '-q', ...flags, url, 'clone'));
        results.add(await box.git('clone', 'show-ref'));
        rmSync(box.path('clone'), { recursive: true });
        return { seconds };
      };
    const of = await inTurns(runs, {
      cold: clone(url, '', () => node.stop().then(() => node.start())),
      warm: clone(url),
      default: clone(sshd.url(SERVED)),
      gcm: clone(sshd.url(SERVED), '-c aes128-gcm@openssh.com'),
    });
    assert.equal(results.size, 1, 'the clones differ in their refs');
    const peers = { 'default cipher': of('default', 'seconds'), 'AES-GCM': of('gcm', 'seconds') };
    rows[title] = besideBest(source.name, 's', of('warm', 'seconds'), peers);
    rows[`${title}, as a node's first request`] = besideBest(source.name, 's', of('cold', 'seconds'), peers);
  }
  return rows;
}

let box = new Sandbox();
for (const signal of ['SIGINT', 'SIGTERM'])
  process.once(signal, () => box.dispose().finally(() => process.exit(130)));
const versions = [await box.git('.', 'version'), (await box.run('.', 'ssh', ['-V'])).stderr.split(' ')[0]];
console.log(
  `${allowedCores().length} cores; Node ${process.version}; ${versions.join('; ')}; load ${loadavg()[0]}`,
);
await box.dispose();

const measured: Record<string, Row>[] = [];
for (const source of corpusOf(from, positionals, [])) {
  box = new Sandbox();
  measured.push(await measure(box, source).finally(() => box.dispose()));
}
console.log('\nThe worst repository comes first.');
const ratio = ([, , ours, theirs]: Row) => median(ours) / median(theirs!);
for (const title of Object.keys(measured[0]))
  printTable(
    title,
    measured.map((rows) => rows[title]).sort((a, b) => ratio(b) - ratio(a)),
    'sshd and git',
  );
