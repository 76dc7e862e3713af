import { browseMethods } from './browse.ts';
import { catalogMethods } from './catalog.ts';
import { cloneMethods } from './clone.ts';
import { connectionMethods } from './connection.ts';
import { credentialMethods } from './credentials.ts';
import { explainMethods } from './explain.ts';
import type { Handlers } from './handler.ts';
import { healthMethods } from './health.ts';
import { historyMethods } from './history.ts';
import { housekeepingMethods } from './housekeeping.ts';
import { lifecycleMethods } from './lifecycle.ts';
import { packMethods } from './packs.ts';
import { plainMethods } from './plain.ts';
import { repositoryMethods } from './repositories.ts';
import { setHeadMethods } from './set-head.ts';

export const handlers: Handlers = {
  ...lifecycleMethods,
  ...repositoryMethods,
  ...cloneMethods,
  ...connectionMethods,
  ...credentialMethods,
  ...explainMethods,
  ...browseMethods,
  ...packMethods,
  ...plainMethods,
  ...healthMethods,
  ...setHeadMethods,
  ...historyMethods,
  ...catalogMethods,
  ...housekeepingMethods,
};
