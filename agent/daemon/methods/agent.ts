// The methods that are about the agent itself and its connections.
import { proxyName } from '../../../platform/http/proxy.ts';
import { DhtError } from '../../../shared/errors.ts';
import { clusterUrl } from '../../../shared/protocol/git-url.ts';
import { VERSION } from '../../../shared/version.ts';
import { networkDigests } from '../../client/environment.ts';
import { logPath } from '../../client/paths.ts';
import { GitConfig } from '../../git/config.ts';
import { rewriteUrl } from '../../git/remotes.ts';
import { readNetwork } from '../../network/settings.ts';
import { Connection } from '../../remote/connection.ts';
import { isCluster } from '../../remote/discovery.ts';
import type { ConnectionPool } from '../../remote/pool.ts';
import type { Lifetime } from '../lifetime.ts';
import { invalidParameter, repositoryAt, type Handlers } from './handler.ts';

const startedAt = Date.now();

export const agentMethods = (
  home: string,
  pool: ConnectionPool,
  lifetime: Lifetime,
  requestStop: (cause: string) => void,
): Handlers<'info' | 'stop' | 'checkConnection' | 'isCluster' | 'forgetCredentials'> => ({
  info() {
    const log = logPath(home);
    const { stopsWithEditor } = lifetime;
    return {
      version: VERSION,
      pid: process.pid,
      home,
      log,
      startedAt,
      network: networkDigests(),
      stopsWithEditor,
    };
  },

  stop() {
    requestStop('a client asked');
    return null;
  },

  async checkConnection({ url: given, path }, { signal }) {
    const url = clusterUrl(String(given));
    if (!url) throw new DhtError('not-a-cluster', 'only an HTTP or HTTPS URL can be a cluster');
    // A connection from the pool may be open with credentials or settings that have changed since.
    const connection = new Connection(url);
    try {
      if (path !== undefined) connection.gitDir = (await repositoryAt(path)).gitDir;
      const { upstream } = await connection.currentRefs(signal);
      const network = await readNetwork(url, signal, connection.gitDir);
      const proxy = network.proxyFor(url);
      const unverified = url.protocol === 'https:' && !network.verify;
      return { upstream, proxy: proxy && proxyName(proxy), unverified };
    } finally {
      connection.close();
    }
  },

  async isCluster({ url }, { signal }) {
    if (typeof url !== 'string') throw invalidParameter('url', 'a string');
    const address = clusterUrl(rewriteUrl(url, await GitConfig.read()));
    return { cluster: address !== undefined && (await isCluster(address, signal)) };
  },

  forgetCredentials({ url }) {
    const origin = typeof url === 'string' && clusterUrl(url)?.origin;
    if (!origin) throw invalidParameter('url', 'an HTTP or HTTPS URL');
    pool.forgetCredentials(origin);
    return null;
  },
});
