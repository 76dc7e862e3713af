import { once } from 'node:events';
import http from 'node:http';
import https from 'node:https';
import { connect } from 'node:net';
import type { Sandbox } from './sandbox.ts';

/** A web proxy on loopback, which leads nowhere else. With `tls` it speaks HTTPS. */
export async function startProxy(box: Sandbox, tls?: object) {
  const proxy = {
    url: '',
    /** If set, it wants this `USER:PASSWORD`. */
    login: '',
    /** It accepts connections, and never answers. */
    silent: false,
    /** What it let through, such as `CONNECT host:443`. */
    passed: [] as string[],
    refusals: 0,
    sockets: new Set(),
  };
  const admits = ({ headers }) =>
    !proxy.login || headers['proxy-authorization'] === `Basic ${btoa(proxy.login)}` || !++proxy.refusals;
  const server = tls ? https.createServer(tls) : http.createServer();
  server.on('request', (request, response) => {
    if (!admits(request))
      return void response.writeHead(407, { 'proxy-authenticate': 'Basic realm="proxy"' }).end();
    const { host, port, pathname, search } = new URL(request.url);
    const { method, headers } = request;
    proxy.passed.push(`${method} ${host}`);
    const onward = http.request({
      host: '127.0.0.1',
      port,
      path: pathname + search,
      method,
      headers,
      agent: false,
    });
    onward.on('response', (answer) => answer.pipe(response.writeHead(answer.statusCode, answer.headers)));
    request.pipe(onward.on('error', () => response.destroy()));
  });
  server.on('connect', (request, client) => {
    client.on('error', () => {}).on('end', () => client.end());
    if (proxy.silent) return void client.resume();
    if (!admits(request))
      return void client.end(
        'HTTP/1.1 407 No\r\nProxy-Authenticate: Basic realm="proxy"\r\nConnection: close\r\n\r\n',
      );
    proxy.passed.push(`CONNECT ${request.url}`);
    const onward = connect(Number(request.url.split(':').at(-1)), '127.0.0.1', () => {
      client.write('HTTP/1.1 200 OK\r\n\r\n');
      client.pipe(onward).pipe(client);
    });
    onward.on('error', () => client.destroy());
    client.on('close', () => onward.destroy());
  });
  server.on('connection', (socket) =>
    proxy.sockets.add(socket.on('close', () => proxy.sockets.delete(socket))),
  );
  await once(server.listen(0, '127.0.0.1'), 'listening');
  box.defer(() => (server.close(), proxy.sockets.forEach((socket) => socket.destroy())));
  proxy.url = `${tls ? 'https' : 'http'}://127.0.0.1:${server.address().port}`;
  return proxy;
}
