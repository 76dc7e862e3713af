import { createHash } from 'node:crypto';
import { NETWORK_VARIABLE } from '../client/environment.ts';

/** This process's proxy and TLS variables, fit to compare but not to read: one may hold a password. */
export function networkDigests(): Record<string, string> {
  const digest = (value = ''): string => createHash('sha256').update(value).digest('hex').slice(0, 8);
  const names = Object.keys(process.env).filter((name) => NETWORK_VARIABLE.test(name));
  return Object.fromEntries(names.map((name) => [name, digest(process.env[name])]));
}
