import { cpSync, existsSync } from 'node:fs';
import { delimiter, join } from 'node:path';
import { DIST, type Sandbox } from '../support/sandbox.ts';

const CHECKOUT = join(DIST, '..');

/** The user's own PATH, without what `npm run` adds from this checkout. */
export const USER_PATH = process.env
  .PATH!.split(delimiter)
  .filter((folder) => !folder.includes('node_modules/.bin'))
  .join(delimiter);

/** npm needs the user's real home, for the registry's address and the cache. */
export const NPM_ENV = {
  ...process.env,
  PATH: USER_PATH,
  npm_config_prefer_offline: 'true',
  npm_config_audit: 'false',
  npm_config_fund: 'false',
};

/** Makes `folder` a repository of this checkout's files as they are now, with nothing installed or built. */
export async function freshCheckout(box: Sandbox, folder: string) {
  const listing = [
    '-c',
    'safe.directory=*',
    '-C',
    CHECKOUT,
    'ls-files',
    '-z',
    '--cached',
    '--others',
    '--exclude-standard',
  ];
  for (const file of String(await box.gitBytes('.', listing)).split('\0')) {
    if (file && existsSync(join(CHECKOUT, file))) cpSync(join(CHECKOUT, file), box.path(folder, file));
  }
  await box.git(folder, 'init', '-q');
  await box.commit(folder, {});
}
