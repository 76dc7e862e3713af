import { EtcdMetadataStore } from '../../server/backend/etcd/metadata-store.ts';
import type { Sandbox } from '../support/sandbox.ts';
import { freePort, startServer, untilItWorks } from './servers.ts';

interface EtcdOptions {
  /** Given the port where a member listens for its peers, returns the one that they are to call. */
  relay?: (port: number) => Promise<number>;
  flags?: Record<string, string | number>;
}

/** Calls etcd's JSON gateway, which takes keys and values in base64. */
export async function callGateway(endpoint: string, path: string, body: object, token?: string) {
  const headers = token ? { authorization: token } : {};
  const response = await fetch(`${endpoint}/v3/${path}`, {
    method: 'POST',
    body: JSON.stringify(body),
    headers,
  });
  return response.json();
}

/** Three etcd members on loopback, which last as long as the sandbox. With `tls` they demand a client certificate. */
export async function startEtcd(
  box: Sandbox,
  tls?: { cert: string; key: string },
  options: EtcdOptions = {},
) {
  const members = [];
  for (const name of ['a', 'b', 'c']) {
    const port = await freePort();
    members.push({
      name,
      host: `127.0.0.1:${await freePort()}`,
      listen: `http://127.0.0.1:${port}`,
      peer: `http://127.0.0.1:${(await options.relay?.(port)) ?? port}`,
    });
  }
  const endpoints = members.map(({ host }) => `${tls ? 'https' : 'http'}://${host}`);
  const servers = [];
  async function start(at: number) {
    const { name, listen, peer } = members[at];
    const flags = {
      name,
      'data-dir': box.path(`etcd-${name}`),
      'listen-client-urls': endpoints[at],
      'advertise-client-urls': endpoints[at],
      'listen-peer-urls': listen,
      'initial-advertise-peer-urls': peer,
      'initial-cluster': members.map((each) => `${each.name}=${each.peer}`).join(),
      ...options.flags,
      ...(tls && {
        'cert-file': tls.cert,
        'key-file': tls.key,
        'trusted-ca-file': tls.cert,
        'client-cert-auth': true,
      }),
    };
    servers[at] = await startServer(
      'etcd',
      Object.entries(flags).map(([flag, value]) => `--${flag}=${value}`),
      box.path('etcd.log'),
    );
  }
  box.defer(() => Promise.all(servers.map((server) => server.kill())));
  for (const at of members.keys()) await start(at);
  if (!tls) {
    const store = new EtcdMetadataStore({ endpoints }, '/ready/');
    await untilItWorks(
      async () => (await store.engine.inspect()).copies === 3 || Promise.reject(new Error('no leader')),
      60,
    ).finally(() => store.close());
  }
  return {
    endpoints,
    servers,
    start,
    url: `${tls ? 'etcds' : 'etcd'}://${members.map(({ host }) => host).join()}`,
  };
}
