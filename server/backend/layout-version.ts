import { printable } from '../../shared/bytes.ts';
import { DhtError } from '../../shared/errors.ts';

/** Refuses a store whose recorded layout version is not the one that this release reads. */
export function checkLayout(recorded: string, supported: number, directory: string): void {
  const version = /^\d+\s*$/.test(recorded) ? Number(recorded) : NaN;
  if (version === supported) return;
  const store = `the store in ${printable(directory)}`;
  if (version > supported) {
    throw new DhtError(
      'unsupported-format',
      `${store} has layout ${version}, and this release reads layout ${supported}: upgrade git-dht`,
    );
  }
  throw new DhtError(
    'damaged-stored-data',
    `${store} has a damaged layout version: restore it from a backup`,
  );
}
