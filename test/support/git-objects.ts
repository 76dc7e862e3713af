import type { Sandbox } from './sandbox.ts';

export interface StoredObject {
  id: string;
  type: string;
  data: Buffer;
}

/** Every object of a repository as git reads it, in the order of their ids. */
export async function readObjects(box: Sandbox, repo: string) {
  const output = await box.gitBytes(repo, ['cat-file', '--batch', '--batch-all-objects']);
  const objects: StoredObject[] = [];
  for (let at = 0; at < output.length;) {
    const start = output.indexOf('\n', at) + 1;
    const [id, type, size] = output.toString('latin1', at, start - 1).split(' ');
    objects.push({ id, type, data: output.subarray(start, start + Number(size)) });
    at = start + Number(size) + 1;
  }
  return objects;
}

/** Stores an object unchecked, so it may be one that git would not make, and returns its id. */
export async function writeObject(box: Sandbox, repo: string, type: string, input: string | Uint8Array) {
  const args = ['hash-object', '--literally', '-w', '--stdin', '-t', type];
  return (await box.gitBytes(repo, args, { input })).toString().trim();
}
