export { watchPacks } from './report.ts';
