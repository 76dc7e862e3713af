import type { Command } from 'commander';
import { ago, size } from '../../shared/format.ts';
import type { HealthReport, NodeReport, PlainHealth, StoreReport } from '../client/health-api.ts';
import { pathText } from '../commands/region-text.ts';
import { lagState, latency, memberState, mirrorAge, pollPace, replication } from '../commands/status-text.ts';
import { print, printJson } from './output.ts';
import { copyLine, drawRegions } from './regions.ts';
import { callAgent, OPTIONAL_TARGET_HELP, scopeOrDefault } from './session.ts';

function nodeLine(node: NodeReport): string {
  const { name, region, state, inUse, latencyMs, cache } = node;
  const facts = [
    state,
    inUse && 'in use',
    latencyMs !== undefined && latency(latencyMs),
    state === 'up' && lagState(node),
    cache && `cache ${size(cache.bytes)} of ${size(cache.limit)}`,
  ];
  return `node ${name}${region ? ` (${region})` : ''}: ${facts.filter(Boolean).join(', ')}`;
}

function storeLines(kind: string, store: StoreReport | undefined): string[] {
  if (!store) return [];
  const state = store.problem ? 'failing' : `read in ${latency(store.latencyMs)}`;
  const members = (store.members ?? []).map((member) => `  member ${member.name}: ${memberState(member)}`);
  return [`${kind} store (${store.engine}): ${state}, ${replication(store)}`, ...members];
}

function plainLine({ transport, latencyMs, intervalMs }: PlainHealth): string {
  const answer = latencyMs === undefined ? 'refs not listed' : `refs listed in ${latency(latencyMs)}`;
  return `plain remote (${transport}): ${answer}, polling ${pollPace(intervalMs)}`;
}

function regionLines({ placement, path }: HealthReport): string[] {
  if (!placement) return [];
  const drawing = path ? [pathText(path), ...drawRegions(placement, path).map((line) => `  ${line}`)] : [];
  return [...drawing, ...placement.regions.map(copyLine)];
}

function healthLines(report: HealthReport): string[] {
  const { url, state, version, problems, nodes, metadata, chunks, scrub, mirror, plain } = report;
  const details = [
    ...problems,
    ...(mirror ? [`mirror of ${mirror.upstream}: ${mirrorAge(mirror)}`] : []),
    ...(plain ? [plainLine(plain)] : []),
    ...regionLines(report),
    ...nodes.map(nodeLine),
    ...storeLines('metadata', metadata),
    ...storeLines('chunk', chunks),
    ...(scrub ? [`last scrub: ${ago(scrub.time)}, ${size(scrub.bytes)} read`] : []),
  ];
  const heading = `${url}: ${state}${version === undefined ? '' : `, at version ${version}`}`;
  return [heading, ...details.map((line) => `  ${line}`)];
}

export function addHealth(program: Command): void {
  program
    .command('health')
    .description("measure a cluster's nodes and stores, or the response time of any other remote")
    .argument('[url]', OPTIONAL_TARGET_HELP)
    .option('--json', 'print JSON')
    .action(async (target: string | undefined, { json }: { json?: boolean }) => {
      const health = await callAgent('health', await scopeOrDefault(target));
      if (json) printJson(health);
      else if (health.repositories.length > 0) print(...health.repositories.flatMap(healthLines));
      else print('No remote here is on a cluster or prefetched. Give a URL, or run "git dht register".');
    });
}
