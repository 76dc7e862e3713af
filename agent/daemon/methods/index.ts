import { browseMethods } from './browse.ts';
import { cloneMethods } from './clone.ts';
import { explainMethods } from './explain.ts';
import type { Handlers } from './handler.ts';
import { historyMethods } from './history.ts';
import { lifecycleMethods } from './lifecycle.ts';
import { repositoryMethods } from './repositories.ts';

export const handlers: Handlers = {
  ...lifecycleMethods,
  ...repositoryMethods,
  ...cloneMethods,
  ...explainMethods,
  ...browseMethods,
  ...historyMethods,
};
