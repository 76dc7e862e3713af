// Starts one Ceph for the whole suite, on loopback: a monitor, three OSDs that keep three copies, and S3.
import { execFile } from 'node:child_process';
import { randomUUID } from 'node:crypto';
import { mkdirSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { CreateBucketCommand, PutObjectCommand, S3Client } from '@aws-sdk/client-s3';
import { serveOsds } from './osds.ts';
import { freePort, startServer, untilItWorks } from './servers.ts';

const credentials = { accessKeyId: 'test', secretAccessKey: 'test-secret' };
const BUCKET = 'chunks';

function configuration(root: string, monitor: string, s3: string) {
  const sections = {
    global: {
      fsid: randomUUID(),
      mon_host: monitor,
      public_addr: '127.0.0.1',
      cluster_addr: '127.0.0.1',
      ms_mon_client_mode: 'crc',
      ...Object.fromEntries(
        ['cluster', 'service', 'client'].map((party) => [`auth_${party}_required`, 'none']),
      ),
      run_dir: root,
      crash_dir: root,
      admin_socket: '',
      log_file: `${root}/$name.log`,
      mon_cluster_log_file: `${root}/cluster.log`,
      mon_data: `${root}/mon`,
      mgr_data: `${root}/mgr`,
      mon_data_avail_crit: 1,
      osd_pool_default_size: 3,
      osd_pool_default_pg_num: 4,
      osd_pool_default_pgp_num: 4,
      osd_pool_default_pg_autoscale_mode: 'off',
      // The OSDs share a host.
      osd_crush_chooseleaf_type: 0,
      // A silent OSD is replaced after 4 s instead of 20, however often that happens.
      osd_heartbeat_interval: 1,
      osd_heartbeat_grace: 4,
      osd_mon_report_interval: 1,
      osd_max_markdown_count: 1000,
      mon_osd_adjust_heartbeat_grace: false,
      mon_osd_min_down_reporters: 1,
      mon_tick_interval: 1,
      paxos_propose_interval: 0.1,
    },
    osd: {
      osd_data: `${root}/osd$id`,
      admin_socket: `${root}/$name.asok`,
      bluestore_block_create: true,
      bluestore_block_size: 2 ** 32,
      osd_memory_target: 2 ** 30,
    },
    'client.rgw': {
      rgw_data: root,
      rgw_thread_pool_size: 32,
      rgw_frontends: `beast endpoint=${s3} tcp_nodelay=1`,
    },
  };
  const lines = Object.entries(sections).flatMap(([name, values]) => [
    `[${name}]`,
    ...Object.entries(values).map((pair) => pair.join(' = ')),
  ]);
  return { fsid: sections.global.fsid, text: `${lines.join('\n')}\n` };
}

export default async function setup({ provide }) {
  process.env.AWS_EC2_METADATA_DISABLED = 'true';
  const root = mkdtempSync(join(tmpdir(), 'git-dht-ceph-'));
  const [monitor, s3] = [`[v2:127.0.0.1:${await freePort()}]`, `127.0.0.1:${await freePort()}`];
  const { fsid, text } = configuration(root, monitor, s3);
  const env = { PATH: '/usr/bin:/bin', CEPH_CONF: join(root, 'ceph.conf') };
  writeFileSync(env.CEPH_CONF, text);
  const run = (command: string, ...args: string[]) =>
    promisify(execFile)(command, args, { env, timeout: 180_000 });
  const servers = [];
  const start = async (command: string, ...args: string[]) => {
    const server = await startServer(command, ['-f', ...args], join(root, 'output.log'), env);
    servers.push(server);
    return server;
  };
  const stop = async () => {
    await Promise.all(servers.map((server) => server.kill()));
    rmSync(root, { recursive: true, force: true });
  };

  try {
    await run('monmaptool', '--create', '--addv', 'a', monitor, '--fsid', fsid, join(root, 'monmap'));
    await run('ceph-mon', '-i', 'a', '--mkfs', '--monmap', join(root, 'monmap'));
    await start('ceph-mon', '-i', 'a');
    const osds = await serveOsds(root, (id) => start('ceph-osd', '-i', id));
    servers.push(osds);
    await Promise.all(
      ['0', '1', '2'].map(async (id) => {
        const uuid = randomUUID();
        mkdirSync(join(root, `osd${id}`));
        await run('ceph', 'osd', 'new', uuid, id);
        await run('ceph-osd', '-i', id, '--mkfs', '--osd-uuid', uuid);
        await osds.start(id);
      }),
    );
    provide('osds', osds.url);
    provide('cephEnv', env);
    await start('radosgw', '-n', 'client.rgw');
    const endpoint = `http://${s3}`;
    await untilItWorks(() => fetch(endpoint).then((response) => response.text()));
    const user = [
      '--uid',
      'test',
      '--display-name',
      'test',
      '--access-key',
      credentials.accessKeyId,
      '--secret-key',
      credentials.secretAccessKey,
    ];
    await run('radosgw-admin', 'user', 'create', ...user);
    const client = new S3Client({
      endpoint,
      credentials,
      region: 'us-east-1',
      forcePathStyle: true,
      requestChecksumCalculation: 'WHEN_REQUIRED',
    });
    await untilItWorks(() => client.send(new CreateBucketCommand({ Bucket: BUCKET })));
    // The first object makes the data pool.
    await untilItWorks(() => client.send(new PutObjectCommand({ Bucket: BUCKET, Key: 'ready', Body: 'x' })));
    client.destroy();
    provide('s3', { endpoint, credentials, bucket: BUCKET });
    return stop;
  } catch (error) {
    await stop();
    throw error;
  }
}
