import { readFileSync } from 'node:fs';

/** Stacks written by git 2.55, each beside what that git lists for it. */
export const FIXTURES = ['stack-sha1', 'stack-sha256', 'indexed-sha1'];

export function fixtureFile(fixture: string, file: string): Buffer {
  return readFileSync(new URL(`../../fixtures/reftables/${fixture}/${file}`, import.meta.url));
}

/** The bytes of a stack's tables, oldest first. */
export function fixtureTables(fixture: string): Buffer[] {
  const files = fixtureFile(fixture, 'tables.list').toString().trim().split('\n');
  return files.map((file) => fixtureFile(fixture, file));
}
