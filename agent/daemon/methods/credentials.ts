import { DhtError } from '../../../shared/errors.ts';
import { clusterUrl } from '../../cluster/address.ts';
import type { Handlers } from './handler.ts';

export const credentialMethods = {
  forgetCredentials({ url }, { agent }) {
    const origin = typeof url === 'string' && clusterUrl(url)?.origin;
    if (!origin) throw new DhtError('INVALID', 'the parameter "url" must be an HTTP or HTTPS URL');
    agent.pool.forgetCredentials(origin);
    return null;
  },
} satisfies Partial<Handlers>;
