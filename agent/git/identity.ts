export { identityIn } from './config.ts';
