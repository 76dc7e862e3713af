import { DhtError } from '../../../shared/errors.ts';
import type { Federation } from '../../regions/federation.ts';
import type { MoveResult } from '../../regions/moves.ts';
import { requireRegion, type Placement } from '../../regions/placement.ts';
import { holds, survey } from '../../regions/survey.ts';
import type { RepositorySummary } from '../../repository/catalog.ts';
import type { JobControl } from '../../repository/repository.ts';
import type { RequestContext } from '../request-context.ts';
import type { RegionRouter } from './router.ts';

/** An agent asks for the nodes when it connects, so a region that has just fallen silent must not hold it up for long. */
const NODES_TIMEOUT_MS = 1000;

interface NodeAddress {
  locator: string;
  name: string;
  region: string;
  address: string;
}

/** wire.proto explains the fields. */
interface FederationNodes {
  authority: Uint8Array;
  revocations: Uint8Array | undefined;
  regions: { name: string; holds: boolean; nodes: NodeAddress[] }[];
}

/** The calls that are about a federation as a whole: where repositories are, and where they are to be. */
export class RegionAdministration {
  constructor(
    private readonly federation: Federation,
    private readonly router: RegionRouter,
  ) {}

  placement({ info }: RequestContext): Promise<Placement> {
    return this.federation.placement(info.name);
  }

  async place(request: RequestContext, regions: string[], client: JobControl): Promise<Placement> {
    const seen = await request.snapshot();
    request.details.regions = regions;
    await this.federation.moves.pin({ ...client, repository: request.repository }, seen, regions);
    return this.placement(request);
  }

  async move(request: RequestContext, region: string, client: JobControl): Promise<MoveResult> {
    const seen = await request.snapshot();
    request.details.region = region;
    return this.federation.moves.move({ ...client, repository: request.repository }, seen, region);
  }

  async force({ info, details }: RequestContext, region: string, client: JobControl): Promise<MoveResult> {
    const { links } = this.federation;
    Object.assign(details, { region, forced: true });
    await requireRegion(links, region);
    const { oldHome, epoch, version, notes, recorded } = (
      await links.ask(region, { force: { name: info.name } }, client)
    ).moved!;
    details.version = version;
    return { oldHome, home: region, cursor: { epoch, version }, forced: recorded, notes };
  }

  /** The warning for a purge that some region has not heard of, if any. */
  get purgeWarning(): string | undefined {
    const regions = this.federation.links.all.filter(({ isUp }) => !isUp).map(({ region }) => region);
    if (regions.length === 0) return undefined;
    return `these regions cannot be reached, and a replica there keeps the purged objects until they can: ${regions.join(', ')}`;
  }

  /** `own` are the nodes of this region. */
  async nodes({ info }: RequestContext, own: NodeAddress[]): Promise<FederationNodes> {
    const { links, peers, overlay } = this.federation;
    const copies = await survey(links, info.name, { timeoutMs: NODES_TIMEOUT_MS });
    const nodesOf = (region: string): NodeAddress[] =>
      links.to(region)?.nodes.map(({ locator, name, address }) => ({ locator, name, address, region })) ??
      own;
    const regions = copies
      .filter(({ region }) => links.reaches(region))
      .map((copy) => ({ name: copy.region, holds: holds(copy), nodes: nodesOf(copy.region) }));
    return { authority: peers.authority, revocations: overlay?.revocations, regions };
  }

  /** Lists the repositories of all homes, by name. A region that does not answer gets an entry that says so. */
  async *list({ info }: RequestContext, prefix: string): AsyncGenerator<RepositorySummary> {
    const { links } = this.federation;
    const listIn = async (region: string): Promise<RepositorySummary[]> => {
      const all = [];
      for await (const { repositories } of links.replies(region, { list: { name: prefix } }))
        for (const { name, objectFormat, version, bytes, problem } of repositories)
          if (info.caller.may('read', name)) all.push({ name, objectFormat, version, bytes, problem });
      return all;
    };
    const lists = links.regions.map((region) =>
      listIn(region).catch((error: unknown) => {
        const problem = `its repositories are not listed, because ${DhtError.from(error).message}`;
        return [{ name: `(region ${region})`, objectFormat: '', version: 0, bytes: 0, problem }];
      }),
    );
    yield* (await Promise.all(lists)).flat().sort((a, b) => (a.name < b.name ? -1 : 1));
  }

  /** Runs `rename` once the root has given the new name to this region. */
  async withName(newName: string, rename: () => Promise<void>): Promise<void> {
    const found = await this.router.findHome(newName, { creates: true });
    if ('remote' in found) {
      const { region } = found.remote;
      throw new DhtError('repository-exists', `the name ${newName} belongs to the region ${region}`, {
        repository: newName,
        region,
        advice: 'choose another name or, if no repository has this one, move the repository there first',
      });
    }
    await rename();
    // If this fails, the next request does it.
    await this.federation.homes.check(newName).catch(() => {});
  }
}
