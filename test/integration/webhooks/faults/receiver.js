// node receiver.js PORT FILE SECRET: an endpoint that appends each event to a file, and only then accepts it.
import { verify } from '@octokit/webhooks-methods';
import { appendFileSync } from 'node:fs';
import { createServer } from 'node:http';
import { text } from 'node:stream/consumers';
import { setTimeout as sleep } from 'node:timers/promises';

const [port, file, secret] = process.argv.slice(2);

createServer(async (request, response) => {
  const { headers } = request;
  const body = await text(request).catch(() => '');
  if (!body || !(await verify(secret, body, headers['x-hub-signature-256'])))
    return response.writeHead(401).end();
  const { ref, before, after, repository } = JSON.parse(body);
  const node = Number(/node(\d+)/.exec(repository.clone_url)[1]);
  const line = {
    id: headers['x-github-delivery'],
    version: Number(headers['git-dht-version']),
    ref,
    before,
    after,
    node,
  };
  // A kill should often come between the request and the record, or between the record and the answer.
  await sleep(1);
  appendFileSync(file, `${JSON.stringify(line)}\n`);
  await sleep(1);
  return response.end();
}).listen(port, '127.0.0.1');
