// The words for regions that the command line and the editor share.
import { ago, count, size } from '../../shared/format.ts';
import type { AgentPath, RegionCopy } from '../client/regions-api.ts';
import { latency } from './status-text.ts';

const ROLES: Record<RegionCopy['role'], string> = {
  home: 'home',
  replica: 'replica',
  copying: 'making a replica',
  none: 'no copy',
  unknown: 'out of reach',
};

export function copyRole({ role, problem }: RegionCopy): string {
  return problem && role !== 'unknown' ? `${ROLES[role]}, out of reach` : ROLES[role];
}

/** How current a replica is. One that cannot compare itself with its home is never called up to date. */
export function copyLag({ role, problem, lag, confirmedAt }: RegionCopy): string | undefined {
  if (role !== 'replica' || problem) return undefined;
  if (lag !== undefined) return lag === 0 ? 'up to date' : `${count(lag, 'version')} behind`;
  return confirmedAt ? `may be stale, last matched its home ${ago(confirmedAt)}` : 'may be stale';
}

/** All that there is to say of a copy, most important first, for joining with commas. */
export function copyFacts(copy: RegionCopy): string[] {
  const { version, bytes, agentLatencyMs, pinned, root } = copy;
  const facts = [
    copyRole(copy),
    version !== undefined && `version ${version}`,
    copyLag(copy),
    bytes !== undefined && size(bytes),
    agentLatencyMs !== undefined && `${latency(agentLatencyMs)} from here`,
    pinned && 'pinned',
    root && 'root region',
  ];
  return facts.filter((fact) => typeof fact === 'string');
}

/** The agent's path as a sentence. */
export function pathText({ node, region, latencyMs, lan, home, homeLatencyMs }: AgentPath): string {
  const distance = latencyMs === undefined ? '' : ` (${latency(latencyMs)})`;
  const first = `This agent uses the node ${node} in ${region}${lan ? ', found on the LAN' : ''}${distance}`;
  if (home === undefined) return `${first}.`;
  if (home === region) return `${first}, which is the home.`;
  return homeLatencyMs === undefined
    ? `${first}, which cannot reach the home, ${home}.`
    : `${first}, which reaches the home, ${home}, in ${latency(homeLatencyMs)}.`;
}
