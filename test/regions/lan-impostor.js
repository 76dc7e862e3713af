// Announces itself on a test's LAN under a real node's locator, passes challenges on to that node, and logs each request.
import multicastDns from 'multicast-dns';
import { createHash } from 'node:crypto';
import { appendFileSync } from 'node:fs';
import { createServer } from 'node:http';

const [address, realUrl, authority, log] = process.argv.slice(2);
const fingerprint = createHash('sha256').update(authority, 'hex').digest('hex').slice(0, 16);
const service = `_${fingerprint}._sub._git-dht._tcp.local`;
const record = (request) => appendFileSync(log, `${request.url} ${request.rawHeaders.join(' ')}\n`);

createServer(async (request, response) => {
  record(request);
  response.end(Buffer.from(await (await fetch(realUrl + request.url)).arrayBuffer()));
})
  .on('upgrade', (request, socket) => (record(request), socket.destroy()))
  .listen(7000, address);

const mdns = multicastDns({ interface: address, bind: '0.0.0.0' });
const asking = setInterval(() => mdns.query([{ name: service, type: 'PTR' }]), 200);
mdns.once('response', ({ answers }) => {
  clearInterval(asking);
  const own = (text) => (String(text).startsWith('http=') ? `http=/ip4/${address}/tcp/7000/http` : text);
  const forged = answers.map((answer) =>
    answer.type === 'TXT' ? { ...answer, data: answer.data.map(own) } : answer,
  );
  mdns.on('query', () => mdns.respond(forged));
  appendFileSync(log, 'ready\n');
});
