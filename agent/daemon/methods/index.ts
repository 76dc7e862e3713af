import { cloneMethods } from './clone.ts';
import type { Handlers } from './handler.ts';
import { lifecycleMethods } from './lifecycle.ts';
import { repositoryMethods } from './repositories.ts';

export const handlers: Handlers = {
  ...lifecycleMethods,
  ...repositoryMethods,
  ...cloneMethods,
};
