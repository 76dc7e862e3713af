import { expect, test } from 'vitest';
import { defaultCloneFolder } from '../../../agent/git/clone-target.ts';

test.each([
  ['https://host/team/name.git', false, 'name'],
  ['dht::https://host/team/name/.git/', false, 'name'],
  ['corp:name', true, 'name.git'],
])('the folder for %s', (url, bare, folder) => expect(defaultCloneFolder(url, bare)).toBe(folder));
