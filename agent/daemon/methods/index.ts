import { browseMethods } from './browse.ts';
import { catalogMethods } from './catalog.ts';
import { cloneMethods } from './clone.ts';
import { connectionMethods } from './connection.ts';
import { explainMethods } from './explain.ts';
import type { Handlers } from './handler.ts';
import { healthMethods } from './health.ts';
import { historyMethods } from './history.ts';
import { housekeepingMethods } from './housekeeping.ts';
import { lifecycleMethods } from './lifecycle.ts';
import { mirrorMethods } from './mirror.ts';
import { packMethods } from './packs.ts';
import { repositoryMethods } from './repositories.ts';

export const handlers: Handlers = {
  ...lifecycleMethods,
  ...repositoryMethods,
  ...cloneMethods,
  ...connectionMethods,
  ...explainMethods,
  ...browseMethods,
  ...packMethods,
  ...healthMethods,
  ...historyMethods,
  ...catalogMethods,
  ...mirrorMethods,
  ...housekeepingMethods,
};
