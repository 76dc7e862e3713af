export { TRUST_LOGIN } from './api.ts';
export type { PlainHealth } from './health-api.ts';
export type { LocalPack } from './packs-api.ts';
