import { gitServer } from './git-server.ts';
import type { Sandbox } from './sandbox.ts';

export const HOSTED = 'served/project.git';

/** A plain Git host: `git http-backend` with one repository, and a work tree `source` that pushes to it by path. */
export async function plainHost(box: Sandbox, ...initFlags: string[]) {
  const host = {
    url: '',
    /** If set, it wants this as the password. */
    password: '',
    /** If set, it answers everything with this status. */
    status: 0,
    /** If set, it sees each request first, and returns something true if it has answered. */
    intercept: undefined,
    requests: [] as string[],
    async push(files = {}, ...refspecs: string[]) {
      const id = await box.commit('source', files);
      await box.git('source', 'push', '-q', 'origin', ...(refspecs.length > 0 ? refspecs : ['HEAD']));
      return id;
    },
  };
  function intercept(request, response) {
    const { method, url, headers } = request;
    host.requests.push(`${method} ${url} ${headers['git-protocol'] ?? ''}`.trim());
    if (host.intercept?.(request, response)) return true;
    const given = atob(/^Basic (.*)/.exec(headers.authorization ?? '')?.[1] ?? '').replace(/^[^:]*:/, '');
    const status = host.status || (host.password && given !== host.password ? 401 : 0);
    return status && response.writeHead(status, { 'www-authenticate': 'Basic realm="host"' }).end();
  }
  host.url = `${await gitServer(box, intercept)}/project.git`;
  await box.git('.', 'init', '-q', '--bare', ...initFlags, HOSTED);
  await box.git('.', 'init', '-q', ...initFlags, 'source');
  await box.git('source', 'remote', 'add', 'origin', box.path(HOSTED));
  await host.push({ README: 'hello\n' });
  return host;
}
