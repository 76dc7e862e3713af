import { LIMITS, limitsFrom } from '../../cluster/limits.ts';

export const DEFAULT_LIMITS = limitsFrom((name) => LIMITS[name].standard);
