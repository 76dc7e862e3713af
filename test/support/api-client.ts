import assert from 'node:assert/strict';
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { request, type IncomingMessage } from 'node:http';
import { buffer } from 'node:stream/consumers';
import Ajv from 'ajv/dist/2020.js';
import { encodeText } from '../../shared/bytes.ts';

export const OPENAPI = JSON.parse(readFileSync(new URL('../../docs/openapi.json', import.meta.url), 'utf8'));

/** The file leaves room for later fields. The tests do not, so that no field goes undescribed. */
const closed = JSON.parse(JSON.stringify(OPENAPI.components), (_, value) =>
  value?.properties && value.type === 'object' ? { ...value, additionalProperties: false } : value,
);
const ajv = new Ajv({
  strict: false,
  formats: { 'date-time': /^\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d(Z|[+-]\d\d:\d\d)$/ },
}).addSchema({ components: closed }, 'api');

/** Follows a `$ref` within the OpenAPI file. */
export const resolved = (part) =>
  part.$ref
    ? part.$ref
        .split('/')
        .slice(1)
        .reduce((at, key) => at[key], OPENAPI)
    : part;

/** Values are bytes, one to a character. */
export type Parameters = Record<string, string | number | boolean | string[] | undefined>;

export function queryString(parameters: Parameters) {
  const escaped = (value) =>
    String(value).replace(/[^\w./-]/g, (byte) => `%${byte.charCodeAt(0).toString(16).padStart(2, '0')}`);
  return Object.entries(parameters)
    .flatMap(([name, value]) => [value ?? []].flat().map((each) => `${name}=${escaped(each)}`))
    .join('&');
}

/** The exact bytes of a text field of an answer. */
export function bytesOf(object, field: string): string {
  return object[`${field}Encoded`] === undefined
    ? encodeText(object[field])
    : unescape(object[`${field}Encoded`]);
}

/** A client of one repository's read API. It checks every response against docs/openapi.json. */
export function apiClient(repo: string, commonHeaders = {}) {
  /** Gives the response before its body has been read. */
  async function open(route: string, parameters: Parameters = {}, headers = {}, method = 'GET') {
    const url = `${repo}/api/v1/${route}?${queryString(parameters)}`;
    const sent = request(url, { method, headers: { ...commonHeaders, ...headers } });
    return (await once(sent.end(), 'response'))[0] as IncomingMessage;
  }

  async function send(...args: globalThis.Parameters<typeof open>) {
    const response = await open(...args);
    const { statusCode: status = 0, headers } = response;
    const body = await buffer(response);
    const { responses } = OPENAPI.paths[`/api/v1/${args[0]}`].get;
    assert(status >= 400 || responses[status], `${args[0]} has no response ${status}`);
    const { content, headers: described = {} } = resolved(responses[status] ?? responses.default);
    for (const name of Object.keys(described))
      assert(name === 'Git-Dht-Mode' || headers[name.toLowerCase()], `${args[0]} lacks the header ${name}`);
    assert(
      content ? content[headers['content-type']!] : body.length === 0,
      `${args[0]} has an undescribed body`,
    );
    const schema = body.length > 0 && content['application/json']?.schema;
    const json = schema ? JSON.parse(body.toString()) : undefined;
    if (schema) assert(ajv.validate(`api${schema.$ref}`, json), `${args[0]}: ${ajv.errorsText()}`);
    return { status, headers, body, json };
  }

  /** The request must succeed. It gives the JSON, or else the bytes. */
  async function get(route: string, parameters?: Parameters) {
    const { status, json, body } = await send(route, parameters);
    assert.equal(status, 200, `${route}?${queryString(parameters ?? {})}: ${json?.message}`);
    return json ?? body;
  }

  /** The items of all pages, or of as many pages as give `most` of them. */
  async function all(route: string, field: string, parameters: Parameters = {}, most = Infinity) {
    const items = [];
    let { page } = parameters;
    do {
      const answer = await get(route, { ...parameters, page });
      items.push(...answer[field]);
      page = answer.next;
    } while (page && items.length < most);
    return items.slice(0, most);
  }

  return { open, send, get, all };
}
