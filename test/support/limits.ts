import { LIMITS, limitsFrom } from '../../server/limits.ts';

export const DEFAULT_LIMITS = limitsFrom((name) => LIMITS[name].default);
