export { runDetached, type DetachedOptions } from './run.ts';
