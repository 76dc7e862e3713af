// The flags of `serve` for a region's replicas. They have an effect only with `--peer-cert`.
import type { Command } from 'commander';
import { MIB } from '../limits.ts';
import { DEFAULT_REGION_SETTINGS, type RegionSettings } from '../regions/settings.ts';
import { between } from './values.ts';

const YEAR_SECONDS = 365 * 86_400;

export interface RegionFlags {
  replicaIdleSeconds: number;
  replicaDiskMib: number;
  replicaStaleSeconds: number;
  serveIsolated?: boolean;
  replaceAccess?: boolean;
  replaceStores?: boolean;
}

export function addRegionOptions(command: Command): void {
  const { idleMs, diskBytes, staleMs } = DEFAULT_REGION_SETTINGS;
  command
    .option(
      '--replica-idle-seconds <seconds>',
      'how long a replica is kept without a read',
      between(1, 10 * YEAR_SECONDS),
      idleMs / 1000,
    )
    .option(
      '--replica-disk-mib <size>',
      'the budget for replicas that are not pinned',
      between(1, 999_999_999),
      diskBytes / MIB,
    )
    .option(
      '--replica-stale-seconds <seconds>',
      'while a home is out of reach, serve replicas that matched it within this time, marked as stale',
      between(0, YEAR_SECONDS),
      staleMs / 1000,
    )
    .option(
      '--serve-isolated',
      "serve this region's own repositories although the root region has not been heard of since the start",
    )
    .option(
      '--replace-access',
      "when joining, replace these stores' own tokens, keys and OIDC rules with the root's",
    )
    .option(
      '--replace-stores',
      "let these stores, restored or new, take the place of the region's lost ones",
    );
}

export function regionSettings(flags: RegionFlags): RegionSettings {
  return {
    idleMs: flags.replicaIdleSeconds * 1000,
    diskBytes: flags.replicaDiskMib * MIB,
    staleMs: flags.replicaStaleSeconds * 1000,
    servesIsolated: flags.serveIsolated ?? false,
    replacesStores: flags.replaceStores ?? false,
    replacesAccess: flags.replaceAccess ?? false,
  };
}
