import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { createServer } from 'node:http';
import { text } from 'node:stream/consumers';
import type { Sandbox } from '../support/sandbox.ts';

/** `git http-backend` for the repositories in the sandbox's `served` folder. Only if `metered` is its CPU time counted.
 * `intercept` sees each request first, and returns true if it has answered. */
export async function gitServer(box: Sandbox, { metered = true, intercept = undefined } = {}) {
  const backend = `${await box.git('.', '--exec-path')}/git-http-backend`;
  let cpuSeconds = 0;
  const running = new Set<Promise<unknown>>();
  const server = createServer({ requestTimeout: 0 }, (request, response) => {
    if (intercept?.(request, response)) return;
    const { pathname, search } = new URL(request.url!, 'http://localhost');
    const { headers } = request;
    const env = {
      ...box.env,
      GIT_PROJECT_ROOT: box.path('served'),
      GIT_HTTP_EXPORT_ALL: '1',
      REMOTE_USER: 'bench',
      REQUEST_METHOD: request.method,
      PATH_INFO: pathname,
      QUERY_STRING: search.slice(1),
      CONTENT_TYPE: headers['content-type'],
      HTTP_CONTENT_ENCODING: headers['content-encoding'],
      GIT_PROTOCOL: headers['git-protocol'],
    };
    // `times` counts git's processes alone, so this front end is not charged to git.
    const child = metered
      ? spawn('bash', ['-c', 'git http-backend; times >&3'], {
          env,
          stdio: ['pipe', 'pipe', 'inherit', 'pipe'],
        })
      : spawn(backend, { env, stdio: ['pipe', 'pipe', 'ignore'] });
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
    if (!metered) return;
    const counted = text(child.stdio[3]).then((times) => {
      for (const [, minutes, seconds] of times.split('\n')[1].matchAll(/(\d+)m([\d.]+)s/g))
        cpuSeconds += minutes * 60 + Number(seconds);
      running.delete(counted);
    });
    running.add(counted);
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  box.defer(() => server.close().closeAllConnections());
  return {
    url: `http://127.0.0.1:${server.address().port}`,
    cpu: () => Promise.all(running).then(() => cpuSeconds),
  };
}
