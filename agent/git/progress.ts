export { parseProgress } from './run.ts';
