// The flags of `serve` that say which endpoints webhooks and push checks may call.
import { InvalidArgumentError, type Command } from 'commander';
import { parseHookHost, type HookHost } from '../hooks/hook-hosts.ts';

export interface HookFlags {
  hookHosts?: HookHost[];
}

export function addHookOptions(command: Command): void {
  command.option(
    '--hook-hosts <list>',
    'private and loopback hosts that hooks may call, such as "ci.lan,*.corp.example,10.1.0.0/16"; repeatable',
    parseHookHosts,
  );
}

function parseHookHosts(text: string, earlier: HookHost[] = []): HookHost[] {
  const hosts = (text.match(/[^\s,]+/g) ?? []).map(parseHookHost);
  if (hosts.every((host) => host !== undefined)) return [...earlier, ...hosts];
  throw new InvalidArgumentError(
    'Use names, *.DOMAIN, addresses or ranges such as 10.1.0.0/16, with commas, and without a scheme or port.',
  );
}
