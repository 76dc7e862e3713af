import type { Proxy } from '../../platform/http/proxy.ts';
import type { Network } from './settings.ts';

export { proxyName } from '../../platform/http/proxy.ts';

export function proxyFor(network: Network, url: URL): Proxy | undefined {
  return network.proxyFor(url);
}
