import { existsSync, readdirSync } from 'node:fs';
import { connect, type Socket } from 'node:net';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { hasCode } from '../../shared/errors.ts';

/** Returns undefined if nothing listens at `path`. It waits for a listener whose backlog is full. */
export async function dial(path: string): Promise<Socket | undefined> {
  for (;;) {
    try {
      return await new Promise<Socket>((resolve, reject) => {
        const socket: Socket = connect(path, () => resolve(socket)).on('error', reject);
      });
    } catch (error) {
      if (['ENOENT', 'ECONNREFUSED', 'ECONNRESET', 'ENOTSOCK'].some((code) => hasCode(error, code))) return;
      if (!hasCode(error, 'EAGAIN')) throw error;
      await sleep(50);
    }
  }
}

/** The numbers of the claims in a folder. agent/daemon/claim.ts explains them. */
export function claimsIn(folder: string): number[] {
  const names = existsSync(folder) ? readdirSync(folder) : [];
  return names.flatMap((name) => (/^claim\.\d+$/.test(name) ? [Number(name.slice('claim.'.length))] : []));
}

/** The number of the newest claim in a folder, or 0 if it has none. */
export function highestClaim(folder: string): number {
  return Math.max(0, ...claimsIn(folder));
}

export function claimPath(folder: string, claim: number): string {
  return join(folder, `claim.${claim}`);
}
