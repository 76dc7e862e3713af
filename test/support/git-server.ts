import { execFileSync, spawn } from 'node:child_process';
import { once } from 'node:events';
import { createServer } from 'node:http';
import { join } from 'node:path';
import type { Sandbox } from './sandbox.ts';

/** `git http-backend` for the repositories in `root`. `intercept` sees each request first, and returns true if it has answered. */
export async function serveGit(root: string, baseEnv: NodeJS.ProcessEnv, intercept?) {
  const commands = execFileSync('git', ['--exec-path'], { env: baseEnv, encoding: 'utf8' }).trim();
  const server = createServer({ requestTimeout: 0, keepAliveTimeout: 75_000 }, (request, response) => {
    if (intercept?.(request, response)) return;
    const { pathname, search } = new URL(request.url!, 'http://localhost');
    const { headers } = request;
    const env = {
      ...baseEnv,
      GIT_PROJECT_ROOT: root,
      GIT_HTTP_EXPORT_ALL: '1',
      REMOTE_USER: 'bench',
      REQUEST_METHOD: request.method,
      PATH_INFO: pathname,
      QUERY_STRING: search.slice(1),
      CONTENT_TYPE: headers['content-type'],
      HTTP_CONTENT_ENCODING: headers['content-encoding'],
      GIT_PROTOCOL: headers['git-protocol'],
    };
    const child = spawn(join(commands, 'git-http-backend'), { env, stdio: ['pipe', 'pipe', 'ignore'] });
    request.pipe(child.stdin.on('error', () => {}));
    let head = Buffer.alloc(0);
    child.stdout.on('data', function readHead(data) {
      head = Buffer.concat([head, data]);
      const end = head.indexOf('\r\n\r\n');
      if (end < 0) return;
      const fields = Object.fromEntries(
        head
          .toString('latin1', 0, end)
          .split('\r\n')
          .map((line) => line.split(': ')),
      );
      response.writeHead(Number.parseInt(fields.Status ?? '200'), fields).write(head.subarray(end + 4));
      child.stdout.off('data', readHead).pipe(response);
    });
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  return { server, url: `http://127.0.0.1:${server.address().port}` };
}

/** The same for the sandbox's `served` folder, for as long as the sandbox lasts. */
export async function gitServer(box: Sandbox, intercept?) {
  const { server, url } = await serveGit(box.path('served'), box.env, intercept);
  box.defer(() => server.close().closeAllConnections());
  return url;
}
