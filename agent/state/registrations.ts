// Reads and writes state.json, which lists the registered repositories and their settings.
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { writeAtomicallySync } from '../../platform/atomic-file.ts';
import { DhtError, hasCode } from '../../shared/errors.ts';
import { parseJson } from './json-file.ts';

const STATE_VERSION = 1;

/** What the user has chosen for one repository. */
export interface Settings {
  paused: boolean;
  branches: string[];
}

export interface Registration extends Settings {
  gitDir: string;
}

function isRegistration(value: Partial<Registration> | null): value is Registration {
  return (
    typeof value?.gitDir === 'string' &&
    typeof value.paused === 'boolean' &&
    Array.isArray(value.branches) &&
    value.branches.every((pattern) => typeof pattern === 'string')
  );
}

/** Throws if the file is damaged or from a newer version, so that it is never overwritten. */
export function readState(home: string): Registration[] {
  const path = join(home, 'state.json');
  let text;
  try {
    text = readFileSync(path, 'utf8');
  } catch (error) {
    if (hasCode(error, 'ENOENT')) return [];
    throw error;
  }
  const { version, repositories } = parseJson(text) ?? {};
  if (typeof version === 'number' && version > STATE_VERSION) {
    const message = `${path} was written by a newer Git DHT; upgrade, or move the file away`;
    throw new DhtError('unsupported-format', message, { path, version });
  }
  if (version === STATE_VERSION && Array.isArray(repositories) && repositories.every(isRegistration))
    return repositories;
  const advice = 'repair it, or move it away and register each repository again';
  throw new DhtError('damaged-state-file', `${path} is damaged`, { path, advice });
}

export function writeState(home: string, repositories: Registration[]): void {
  const text = `${JSON.stringify({ version: STATE_VERSION, repositories }, null, 2)}\n`;
  writeAtomicallySync(join(home, 'state.json'), text, { mode: 0o600, flush: true });
}
