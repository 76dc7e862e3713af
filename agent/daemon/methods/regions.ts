// The methods that show and change which regions have a repository. Each passes one request on to a node.
import { abortable } from '../../../shared/async/signals.ts';
import { DhtError } from '../../../shared/errors.ts';
import { REGION_NAME } from '../../../shared/identity/certificate.ts';
import type { wire } from '../../../shared/rpc/messages.ts';
import type { RegionMethods } from '../../client/regions-api.ts';
import { readPlacement } from '../../inspect/placement.ts';
import type { Connection } from '../../remote/connection.ts';
import { endedBefore, request } from '../../remote/request.ts';
import type { ScopeResolver } from '../scope-resolver.ts';
import { invalidParameter, type CallContext, type Handlers } from './handler.ts';

export function regionMethods(scopes: Pick<ScopeResolver, 'forOne'>): Handlers<keyof RegionMethods> {
  return {
    placeRepository({ regions, ...scope }, call) {
      if (regions !== undefined && !Array.isArray(regions))
        throw invalidParameter('regions', 'a list of region names');
      regions?.forEach(checkRegionName);
      return scopes.forOne(scope, async (connection) => {
        const message = regions ? { place: { regions: [...new Set(regions)] } } : { placement: {} };
        const placement = (await send(connection, message, call))?.placement;
        if (!placement) throw endedBefore('the regions');
        const url = connection.displayUrl;
        if (!placement.home && placement.regions.every(({ problem }) => !problem))
          throw new DhtError('repository-not-found', `there is no repository at ${url}`, { url });
        await abortable(connection.refreshNodes(), call.signal);
        return { url, ...readPlacement(placement, connection.knownNodes()) };
      });
    },

    moveRepository({ region, force, ...scope }, call) {
      checkRegionName(region);
      return scopes.forOne(scope, async (connection) => {
        const moved = (await send(connection, { move: { region, force: force === true } }, call))?.moved;
        if (!moved) throw endedBefore('the result');
        const { oldHome, home, cursor, forced, notes } = moved;
        return { url: connection.displayUrl, oldHome, home, version: cursor?.version, forced, notes };
      });
    },
  };
}

function checkRegionName(name: unknown): void {
  if (typeof name !== 'string') throw invalidParameter('region', "a region's name");
  if (REGION_NAME.test(name)) return;
  const advice = '"git dht repo place URL" lists the regions';
  throw new DhtError('invalid-argument', `"${name.slice(0, 100)}" is not a region's name`, { advice });
}

async function send(
  connection: Connection,
  message: wire.Request.$Properties,
  { signal, onProgress }: CallContext,
): Promise<wire.Reply | undefined> {
  // A line such as "Copying to the region us: 3 MiB" is repeated with a growing amount.
  const onMessage = (line: string): void => {
    const [phase, ...amount] = line.trim().split(': ');
    onProgress({ phase, ...(amount.length > 0 && { detail: amount.join(': ') }) });
  };
  return (await request(connection, message, { signal, onMessage })).reply;
}
