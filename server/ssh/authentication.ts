import ssh2, { type AuthContext, type Connection, type PublicKeyAuthContext } from 'ssh2';
import { DhtError } from '../../shared/errors.ts';
import type { Caller } from '../service/access/caller.ts';
import type { SshAccess } from '../service/access/ssh-access.ts';

/** A client offers each key of its ssh-agent in turn. */
const MAX_ATTEMPTS = 40;

/**
 * Resolves once the client has signed in, by a public key or, on a node without tokens, by nothing. The user's name
 * counts for nothing. It fails if the connection closes first.
 */
export function authenticate(client: Connection, access: SshAccess): Promise<Caller> {
  let attempts = 0;
  let failure = new DhtError('token-required', 'the client has offered no key');

  /** A request without a signature only asks whether a key would do. */
  async function callerFor(request: AuthContext): Promise<Caller | undefined> {
    if (request.method === 'none') return access.anonymous();
    if (request.method !== 'publickey') return undefined;
    failure = new DhtError('token-invalid', 'no key of the client is valid');
    const caller = await access.callerOf(request.key.data);
    return caller && !caller.signal.aborted && isAcceptable(request) ? caller : undefined;
  }

  return new Promise((resolve, reject) => {
    client.on('authentication', (request) => {
      const decide = (caller: Caller | undefined): void => {
        if (!caller) return request.reject(['publickey']);
        if (request.method === 'none' || (request.method === 'publickey' && request.signature))
          resolve(caller);
        request.accept();
      };
      const giveUp = (error: unknown): void => {
        failure = DhtError.from(error);
        client.end();
      };
      if (++attempts > MAX_ATTEMPTS) giveUp(failure);
      else callerFor(request).then(decide).catch(giveUp);
    });
    client.once('close', () => reject(failure));
  });
}

function isAcceptable({ key, hashAlgo, signature, blob }: PublicKeyAuthContext): boolean {
  const parsed = ssh2.utils.parseKey(key.data);
  if (parsed instanceof Error || parsed.type !== key.algo) return false;
  // An RSA signature that names no hash uses SHA-1.
  if (parsed.type === 'ssh-rsa' && !hashAlgo) return false;
  // For a malformed signature, `verify` returns an error.
  return !signature || (blob !== undefined && parsed.verify(blob, signature, hashAlgo) === true);
}
