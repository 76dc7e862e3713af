import { DhtError } from '../../../shared/errors.ts';
import { clusterUrl } from '../../../shared/protocol/repository-url.ts';
import { Connection } from '../../remote/connection.ts';
import { proxyFor, proxyName } from '../../network/dial.ts';
import { readNetwork } from '../../network/settings.ts';
import { Repository } from '../../git/repository.ts';
import { absolutePath, type Handlers } from './handler.ts';

export const connectionMethods = {
  async checkConnection({ url: given, path }, { signal }) {
    const url = clusterUrl(String(given));
    if (!url) throw new DhtError('not-a-cluster', 'only an HTTP or HTTPS URL can be a cluster');
    // One from the pool may be open with credentials or settings that have changed since.
    const connection = new Connection(url);
    try {
      if (path !== undefined) connection.gitDir = (await Repository.locate(absolutePath(path))).gitDir;
      const { upstream } = await connection.currentRefs(signal);
      const network = await readNetwork(url, connection.gitDir, signal);
      const proxy = proxyFor(network, url);
      const unverified = url.protocol === 'https:' && !network.verify;
      return { upstream, proxy: proxy && proxyName(proxy), unverified };
    } finally {
      connection.close();
    }
  },

  forgetCredentials({ url }, { agent }) {
    const origin = typeof url === 'string' && clusterUrl(url)?.origin;
    if (!origin) throw new DhtError('invalid-argument', 'the parameter "url" must be an HTTP or HTTPS URL');
    agent.pool.forgetCredentials(origin);
    return null;
  },
} satisfies Partial<Handlers>;
