import { DEFAULT_CACHE_SETTINGS } from '../../../server/cache/upstreams.ts';
import { sandbox } from '../../support/sandbox.ts';
import { HOSTED, plainHost } from '../../support/upstream.ts';
import { watchedNode } from '../../support/watched-node.ts';

export const basic = (user: string, password: string) => `Basic ${btoa(`${user}:${password}`)}`;
export const withLogin = (url: string, login: string) => url.replace('://', `://${login}@`);

/** The value of one series of the node's metrics, or 0 if there is none yet. */
export async function series({ url }, name: string) {
  const lines = (await (await fetch(`${url}/-/metrics`)).text()).split('\n');
  return Number(lines.find((line) => line.startsWith(`git_dht_upstream_${name} `))?.split(' ')[1] ?? 0);
}

/** A plain Git host, and a node that caches it as `/host/`. `host.packs` counts the packs that the host has sent. */
export async function cachedHost({ cache = {}, node: options = {}, init = [] } = {}) {
  const box = sandbox();
  const host = Object.assign(await plainHost(box, ...init), {
    packs: 0,
    /** If set, the host sends each pack only once this has resolved. */
    packsWaitFor: undefined,
    /** Like `intercept`, which this fixture uses. */
    handle: undefined,
  });
  await box.git(HOSTED, 'config', 'uploadpack.allowFilter', 'true');
  host.intercept = (request, response) => {
    const write = response.write.bind(response);
    let [isPack, sent] = [false, ''];
    response.write = (data) => {
      if (isPack || !(sent = sent.slice(-4) + data.toString('latin1')).includes('\x01PACK'))
        return write(data);
      isPack = true;
      host.packs++;
      if (!host.packsWaitFor) return write(data);
      // The response is held back as a whole, so that its parts stay in order.
      const held = [data];
      const end = response.end.bind(response);
      response.write = (more) => held.push(more) > 0;
      response.end = () => host.packsWaitFor.then(() => end(Buffer.concat(held)));
      return true;
    };
    return host.handle?.(request, response);
  };
  const { origin } = new URL(host.url);
  const settings = { ...DEFAULT_CACHE_SETTINGS, upstreams: [{ name: 'host', url: origin }], ...cache };
  const startNode = () => watchedNode(box, { cache: settings, ...options });
  const node = await startNode();
  return { box, host, origin, node, startNode, url: `${node.url}/host/project.git` };
}

/** Sends a fetch in protocol version 2 with no request before it, as a client would that knows an id. */
export async function fetchById(url: string, id: string, authorization?: string) {
  const line = (text: string) => (text.length + 5).toString(16).padStart(4, '0') + `${text}\n`;
  const response = await fetch(`${url}/git-upload-pack`, {
    method: 'POST',
    headers: {
      'content-type': 'application/x-git-upload-pack-request',
      'git-protocol': 'version=2',
      ...(authorization && { authorization }),
    },
    body: `${line('command=fetch')}0001${line(`want ${id}`)}${line('done')}0000`,
  });
  return { status: response.status, text: Buffer.from(await response.arrayBuffer()).toString('latin1') };
}
