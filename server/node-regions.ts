// Builds the parts that only a node of a federation has. A node without `--peer-cert` never loads this file.
import { isLoopback } from '../platform/http/loopback.ts';
import type { MetadataStore } from './backend/metadata-store.ts';
import type { NodeOptions } from './node-options.ts';
import { Federation, type FederationDependencies } from './regions/federation.ts';
import { guardedStore } from './regions/guarded-store.ts';
import { DEFAULT_REGION_SETTINGS } from './regions/settings.ts';
import { requireHome } from './repository/manifest.ts';
import type { Authenticator } from './service/access/authenticator.ts';
import { OIDC_RULES } from './service/access/oidc/rules.ts';
import { SSH_KEYS } from './service/access/ssh-keys.ts';
import { ACCESS_MARK, TOKENS } from './service/access/tokens.ts';
import { RegionAdministration } from './service/regions/administration.ts';
import { Forwarder } from './service/regions/forwarder.ts';
import { RegionRouter } from './service/regions/router.ts';

export interface RegionalParts {
  federation: Federation;
  router: RegionRouter;
  forwarder: Forwarder;
  administration: RegionAdministration;
  /** The metadata store, guarded so that only a home changes a repository's records, and not during a move. */
  atHome: MetadataStore;
}

export async function openRegions(
  options: NodeOptions,
  dependencies: Omit<FederationDependencies, 'access'>,
  authenticator: Authenticator,
): Promise<RegionalParts> {
  const { peers, regionSettings = DEFAULT_REGION_SETTINGS, meta, host, ssh, publicUrl } = options;
  const access = { prefixes: [TOKENS, SSH_KEYS, OIDC_RULES], mark: ACCESS_MARK };
  const federation = await Federation.open(peers!, regionSettings, { ...dependencies, access });
  // A region cannot make a token before it has joined, so beyond loopback it needs one whether or not the root has any.
  const isExposed = !isLoopback(host) || (ssh && !isLoopback(ssh.host));
  if (isExposed && peers!.region !== peers!.rootRegion && !authenticator.needsTokens)
    await meta.transact({ expect: [], put: [ACCESS_MARK] });
  const router = new RegionRouter(federation, dependencies.repositories, authenticator);
  const forwarder = new Forwarder(federation.links, authenticator, publicUrl);
  return {
    federation,
    router,
    forwarder,
    administration: new RegionAdministration(federation, router),
    atHome: guardedStore(meta, requireHome),
  };
}
