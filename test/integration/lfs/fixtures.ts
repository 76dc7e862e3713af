import { createHash } from 'node:crypto';
import { noise } from '../../support/noise.ts';

export const MIB = 2 ** 20;

/** An LFS object of incompressible bytes, with the text of its pointer file. */
export function lfsObject(seed: string, size: number) {
  const data = noise(seed, size);
  const oid = createHash('sha256').update(data).digest('hex');
  return {
    oid,
    size,
    data,
    pointer: `version https://git-lfs.github.com/spec/v1\noid sha256:${oid}\nsize ${size}\n`,
  };
}

/** Speaks the LFS API to one repository, without Git LFS. */
export function lfsClient(url: string, token?: string) {
  const headers = token ? { authorization: `Basic ${btoa(`user:${token}`)}` } : {};
  async function call(path: string, json?: object, more = {}) {
    const body = json && JSON.stringify(json);
    const response = await fetch(`${url}/info/lfs${path}`, {
      method: body ? 'POST' : 'GET',
      headers: { ...headers, ...more },
      body,
    });
    return { status: response.status, ...(await response.json()) };
  }
  const batch = async (operation: string, { oid, size }) =>
    (await call('/objects/batch', { operation, objects: [{ oid, size }] })).objects[0];
  const get = ({ oid, size }, more = {}) =>
    fetch(`${url}/info/lfs/objects/${oid}?size=${size}`, {
      headers: { ...headers, ...more },
      redirect: 'manual',
    });
  const put = ({ oid, size }, body) =>
    fetch(`${url}/info/lfs/objects/${oid}?size=${size}`, { method: 'PUT', headers, body, duplex: 'half' });
  return {
    call,
    batch,
    get,
    put,
    /** Follows the actions of the batch API. Resolves to whether the object had to be sent. */
    async upload(object) {
      const { actions, error } = await batch('upload', object);
      if (error) throw new Error(error.message);
      if (!actions) return false;
      const response = await fetch(actions.upload.href, {
        method: 'PUT',
        headers: actions.upload.header,
        body: object.data,
      });
      if (!response.ok) throw new Error(await response.text());
      return true;
    },
    /** Follows the action of the batch API. Resolves to whether the object came back whole, or to the error's code. */
    async download(object) {
      const { actions, error } = await batch('download', object);
      if (error) return error.code;
      const response = await fetch(actions.download.href, { headers: actions.download.header });
      return response.ok ? object.data.equals(Buffer.from(await response.arrayBuffer())) : response.status;
    },
  };
}

export async function storedParts(node) {
  const keys: string[] = [];
  for await (const { key } of node.folder.chunks.list('lfs/')) keys.push(key);
  return keys;
}
