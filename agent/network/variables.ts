import { createHash } from 'node:crypto';
import { NETWORK_VARIABLE } from '../client/environment.ts';

/** Digests of this process's proxy and TLS variables. They can be compared without showing a password in one. */
export function networkDigests(): Record<string, string> {
  const digest = (value = ''): string => createHash('sha256').update(value).digest('hex').slice(0, 8);
  const names = Object.keys(process.env).filter((name) => NETWORK_VARIABLE.test(name));
  return Object.fromEntries(names.map((name) => [name, digest(process.env[name])]));
}
