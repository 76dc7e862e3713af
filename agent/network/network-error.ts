import { DhtError } from '../../shared/errors.ts';

/** A failure that lies in the user's proxy or TLS settings, not in the server. It keeps its code on the way up. */
export class NetworkError extends DhtError {}
