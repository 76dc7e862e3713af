export { fingerprint } from './upstream.ts';
