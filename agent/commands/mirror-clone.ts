import { execFile } from 'node:child_process';
import { promisify } from 'node:util';
import { clusterUrl } from '../../shared/protocol/repository-url.ts';
import { isFitForRemote } from '../git/upstream-url.ts';
import type { AgentClient } from '../client/agent-client.ts';
import type { CloneResult, Params } from '../client/api.ts';
import { foregroundEnvironment } from '../client/environment.ts';

/** If what git itself has cloned is a mirror, points the remote at its upstream, as the agent's own clone would. */
export async function pointAtUpstream(
  client: AgentClient,
  { url, path }: Params<'clone'>,
  signal?: AbortSignal,
): Promise<CloneResult['mirror']> {
  const remote = (await client.call('status', { path })).repositories[0].remotes.at(0);
  const address = remote && !remote.plain && clusterUrl(remote.url);
  if (!remote || !address) return undefined;
  const { upstream } = await client
    .call('checkConnection', { url: remote.url, path }, { signal })
    .catch(() => ({ upstream: '' }));
  if (!isFitForRemote(upstream, address)) return upstream ? { upstream } : undefined;
  const options = { cwd: path, env: foregroundEnvironment(), windowsHide: true };
  for (const [key, value] of Object.entries({ dhtVia: url, url: upstream }))
    await promisify(execFile)('git', ['config', '--', `remote.${remote.name}.${key}`, value], options);
  return { upstream, remote: remote.name };
}
