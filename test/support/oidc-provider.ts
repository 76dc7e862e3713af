import { generateKeyPairSync, randomUUID } from 'node:crypto';
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { createServer } from 'node:http';
import { createServer as createTlsServer } from 'node:https';
import { text } from 'node:stream/consumers';
import Provider from 'oidc-provider';
import { HttpClient } from '../../platform/http/client.ts';
import type { Sandbox } from './sandbox.ts';

export const AUDIENCE = 'https://git.example.com';

const KEY_TYPES = {
  RS256: ['rsa', { modulusLength: 2048 }],
  PS256: ['rsa', { modulusLength: 2048 }],
  ES256: ['ec', { namedCurve: 'P-256' }],
  EdDSA: ['ed25519', {}],
};

export function signingKey(alg = 'ES256', kid: string = randomUUID()) {
  const { privateKey } = generateKeyPairSync(...KEY_TYPES[alg]);
  return { ...privateKey.export({ format: 'jwk' }), alg, kid, use: 'sig' };
}

/** A real OpenID provider on loopback, whose client "job" gets JWTs by the client credentials grant. */
export async function oidcProvider(box: Sandbox, certificate?: { cert: string; key: string }) {
  const tls = certificate && { cert: readFileSync(certificate.cert), key: readFileSync(certificate.key) };
  const server = tls ? createTlsServer(tls) : createServer();
  await once(server.listen(0, '127.0.0.1'), 'listening');
  box.defer(() => server.close().closeAllConnections());
  const issuer = `${tls ? 'https' : 'http'}://127.0.0.1:${server.address().port}`;
  let serve;
  const provider = {
    issuer,
    keys: [],
    /** The paths that were asked for, other than the token endpoint. */
    requests: [] as string[],
    /** If set, it sees each of those requests first, and returns something true if it has answered. */
    intercept: undefined,
    /** Restarts with these keys, and signs with the first. */
    useKeys(...keys) {
      provider.keys = keys;
      serve = new Provider(issuer, configuration(keys)).callback();
    },
    /** `claims` are added to the provider's own or replace them, and null removes one. */
    async jwt(claims = {}, audience = AUDIENCE): Promise<string> {
      const network = { proxyFor: () => undefined, serverTls: () => ({ ca: tls?.cert }) };
      const client = new HttpClient(network, new URL(issuer));
      const form = { grant_type: 'client_credentials', resource: audience };
      const response = await client.request('/token', {
        headers: {
          authorization: `Basic ${btoa('job:secret')}`,
          'content-type': 'application/x-www-form-urlencoded',
          'x-claims': encodeURIComponent(JSON.stringify(claims)),
        },
        body: Buffer.from(new URLSearchParams(form).toString()),
        timeoutMs: 60_000,
      });
      const answer = await text(response).finally(() => client.close());
      if (response.statusCode !== 200) throw new Error(answer);
      return JSON.parse(answer).access_token;
    },
  };
  server.on('request', (request, response) => {
    if (request.url !== '/token') {
      provider.requests.push(request.url);
      if (provider.intercept?.(request, response)) return;
    }
    serve(request, response);
  });
  provider.useKeys(signingKey());
  return provider;
}

function configuration(keys) {
  const [{ alg, kid }] = keys;
  return {
    jwks: { keys },
    cookies: { keys: ['unused'] },
    adapter: class {},
    clients: [
      {
        client_id: 'job',
        client_secret: 'secret',
        grant_types: ['client_credentials'],
        response_types: [],
        id_token_signed_response_alg: alg,
      },
    ],
    ttl: { ClientCredentials: 300 },
    features: {
      devInteractions: { enabled: false },
      clientCredentials: { enabled: true },
      resourceIndicators: {
        getResourceServerInfo: (_, audience) => ({
          audience,
          scope: '',
          accessTokenFormat: 'jwt',
          jwt: { sign: { alg, kid } },
        }),
      },
    },
    formats: {
      customizers: {
        jwt(context, _, { payload }) {
          const claims = JSON.parse(decodeURIComponent(context.get('x-claims')));
          for (const [name, value] of Object.entries(claims)) payload[name] = value ?? undefined;
        },
      },
    },
  };
}
