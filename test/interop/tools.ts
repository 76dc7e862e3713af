import { existsSync } from 'node:fs';
import { join } from 'node:path';

/** `.ci/run` installs programs from conda-forge into folders below this one. The others are Debian's packages. */
const TOOLS = process.env.TEST_TOOLS ?? join(import.meta.dirname, '../../.cache/tools');

/** The path of a program in one of the conda-forge environments. */
export function condaProgram(environment: string, program: string) {
  const path = join(TOOLS, environment, 'bin', program);
  if (existsSync(path)) return path;
  throw new Error(`${path} is not installed; run .ci/install-tools`);
}
