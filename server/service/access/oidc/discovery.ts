// Downloads an issuer's public keys, by OpenID Connect Discovery.
import * as v from 'valibot';
import { HttpClient, timedOut } from '../../../../platform/http/client.ts';
import { isLoopback } from '../../../../platform/http/loopback.ts';
import { environmentProxy, hostOf } from '../../../../platform/http/proxy.ts';
import { LinkedController } from '../../../../shared/async/signals.ts';
import { ByteReader } from '../../../../shared/bytes.ts';
import { DhtError } from '../../../../shared/errors.ts';

const MAX_DOCUMENT_BYTES = 512 * 1024;
const MAX_KEYS = 200;

const CONFIGURATION = v.object({ issuer: v.string(), jwks_uri: v.string() });
const KEY_SET = v.object({ keys: v.pipe(v.array(v.looseObject({})), v.maxLength(MAX_KEYS)) });

/** Whether nobody on the network can change what comes from `url`. */
export function isSecure(url: URL): boolean {
  return url.protocol === 'https:' || (url.protocol === 'http:' && isLoopback(hostOf(url)));
}

/** Resolves to the members of the issuer's JSON Web Key Set. `timeoutMs` covers both requests. */
export async function downloadKeys(
  issuer: string,
  timeoutMs: number,
  stopping: AbortSignal,
): Promise<Record<string, unknown>[]> {
  const aborter = new LinkedController(stopping);
  const timer = setTimeout(() => aborter.abort(timedOut(timeoutMs)), timeoutMs);
  const limits = { timeoutMs, signal: aborter.signal };
  try {
    const url = new URL(`${issuer.replace(/\/$/, '')}/.well-known/openid-configuration`);
    const configuration = await getJson(url, CONFIGURATION, limits);
    if (configuration.issuer !== issuer)
      throw unusable(url, `it is for the issuer "${configuration.issuer.slice(0, 200)}"`);
    const keysUrl = URL.canParse(configuration.jwks_uri) && new URL(configuration.jwks_uri);
    // A remote issuer may not send the node to a plain port of its own machine.
    if (!keysUrl || !isSecure(keysUrl) || ![url.protocol, 'https:'].includes(keysUrl.protocol))
      throw unusable(url, 'its jwks_uri is not an https:// URL');
    return (await getJson(keysUrl, KEY_SET, limits)).keys;
  } finally {
    clearTimeout(timer);
    aborter.unlink();
  }
}

async function getJson<T>(
  url: URL,
  schema: v.GenericSchema<unknown, T>,
  limits: { timeoutMs: number; signal: AbortSignal },
): Promise<T> {
  // Plain HTTP would leave the machine if it went through a proxy.
  const proxyFor = url.protocol === 'https:' ? environmentProxy : () => undefined;
  const client = new HttpClient({ proxyFor }, url);
  try {
    const headers = { accept: 'application/json, application/jwk-set+json' };
    const response = await client.request(url.pathname + url.search, { ...limits, headers });
    if (response.statusCode !== 200) throw new Error(`it answers with HTTP status ${response.statusCode}`);
    const body = new ByteReader(response);
    if (await body.fill(MAX_DOCUMENT_BYTES + 1))
      throw new Error(`it is larger than ${MAX_DOCUMENT_BYTES / 1024} KiB`);
    const result = v.safeParse(schema, JSON.parse(body.buffered.toString()));
    if (result.success) return result.output;
    throw new Error(`its "${v.getDotPath(result.issues[0]) ?? 'content'}" is missing or invalid`);
  } catch (error) {
    if (error instanceof SyntaxError) throw unusable(url, 'it is not JSON');
    throw unusable(url, DhtError.from(error).message || String((error as NodeJS.ErrnoException).code));
  } finally {
    client.close();
  }
}

function unusable({ origin, pathname }: URL, problem: string): DhtError {
  return new DhtError('issuer-unavailable', `cannot use ${origin}${pathname}: ${problem}`);
}
