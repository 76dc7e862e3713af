// Three ways to reach a node. Each reports what it was told, and throws if it was told nothing.
import { rmSync } from 'node:fs';
import { encodePackets, FLUSH } from '../../../shared/protocol/pkt-line.ts';
import type { Sandbox } from '../../support/sandbox.ts';
import { wireClient } from '../../support/wire-client.ts';
import type { Refs, Update } from './history.ts';

export interface Client {
  list(url: string): Promise<Refs>;
  /** Why each update was refused, or ''. */
  push(url: string, updates: Update[], pack: Buffer): Promise<string[]>;
}

function parseRefs(text: string): Refs {
  const lines = [...text.matchAll(/([0-9a-f]{40})\s(refs\/heads\/\w+)/g)];
  return Object.fromEntries(lines.map(([, id, ref]) => [ref, id]));
}

export function websocketClient(box: Sandbox) {
  const connections = new Map<string, ReturnType<typeof wireClient>>();
  function connection(url: string) {
    if (!connections.has(url)) {
      const opening = wireClient(box, url);
      const forget = () => connections.delete(url);
      opening.then(({ socket }) => socket.on('close', forget), forget);
      connections.set(url, opening);
    }
    return connections.get(url);
  }
  return {
    async list(url: string) {
      const refs = await (await connection(url)).refs();
      delete refs.HEAD;
      return refs;
    },
    async push(url: string, updates: Update[], pack: Buffer) {
      const commands = updates.map(({ ref, from, to }) => [ref, from, to]);
      return (await connection(url)).push(commands, pack, { atomic: updates.length > 1 });
    },
    async ask(url: string, request: object) {
      return (await connection(url)).ask(request);
    },
    async fetch(url: string, want: string, have?: string): Promise<Buffer> {
      return (await (await connection(url)).fetch([want], have ? [have] : [])).data;
    },
  };
}

/** `fetch` refuses a URL with a password, which git and the WebSocket client send as a token. */
export function splitToken(address: string) {
  const url = new URL(address);
  const token = url.password;
  url.username = url.password = '';
  return { url: url.href, token };
}

async function request(address: string, options?: RequestInit) {
  const { url, token } = splitToken(address);
  const headers = { ...options?.headers, ...(token && { authorization: `Bearer ${token}` }) };
  const response = await fetch(url, { ...options, headers });
  const text = await response.text();
  if (!response.ok) throw new Error(`error: ${response.status} ${text}`);
  return text;
}

export const httpClient: Client = {
  list: async (url) => parseRefs(await request(`${url}/info/refs?service=git-upload-pack`)),
  async push(url, updates, pack) {
    const commands = updates.map(({ ref, from, to }) => `${from} ${to} ${ref}`);
    commands[0] += `\0report-status${updates.length > 1 ? ' atomic' : ''}`;
    const report = await request(`${url}/git-receive-pack`, {
      method: 'POST',
      headers: { 'content-type': 'application/x-git-receive-pack-request' },
      body: Buffer.concat([encodePackets([...commands, FLUSH]), pack]),
    });
    const unpacked = /unpack (?!ok)(.*)/.exec(report)?.[1];
    return updates.map(({ ref }) => {
      const status = new RegExp(`(ok|ng) ${ref}\\b ?(.*)`).exec(report);
      if (!status) throw new Error(report);
      return status[1] === 'ok' ? '' : (unpacked ?? status[2]);
    });
  },
};

/** Clones with stock git, which checks every object, and returns the refs. The clone is removed. */
export async function cloneRefs(box: Sandbox, url: string, folder: string) {
  await box.git('.', '-c', 'fetch.fsckObjects=true', 'clone', '-q', '--bare', url, folder);
  const refs = parseRefs(await box.git(folder, 'show-ref'));
  rmSync(box.path(folder), { recursive: true });
  return refs;
}

/** Stock git in a repository of its own, for one operation at a time. Its `list` is a fetch. */
export async function gitClient(box: Sandbox, folder: string): Promise<Client> {
  await box.git('.', 'init', '-q', '--bare', folder);
  await box.git(folder, 'config', 'maintenance.auto', 'false');
  await box.git(folder, 'config', 'fetch.fsckObjects', 'true');
  return {
    async list(url) {
      await box.git(folder, 'fetch', '-q', '--prune', url, '+refs/heads/*:refs/heads/*');
      return parseRefs(await box.git(folder, 'show-ref'));
    },
    async push(url, updates, pack) {
      await box.gitBytes(folder, ['unpack-objects', '-q'], { input: pack });
      const { stdout, stderr } = await box.tryGit(folder, [
        ...['push', '--porcelain', updates.length > 1 ? '--atomic' : '--no-atomic'],
        ...updates.map(({ ref, from }) => `--force-with-lease=${ref}:${from}`),
        url,
        ...updates.map(({ ref, to }) => `${to}:${ref}`),
      ]);
      const unpacked = /remote unpack failed: (.*)/.exec(stderr)?.[1];
      return updates.map(({ ref }) => {
        const [, flag, summary] = new RegExp(`^(.)\\t\\w+:${ref}\\t(.*)`, 'm').exec(stdout) ?? [];
        if (flag === ' ') return '';
        if (summary?.includes('rejected]')) return unpacked ?? summary;
        throw new Error(stdout + stderr);
      });
    },
  };
}
