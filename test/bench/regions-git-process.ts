// `git http-backend` on the address of a region's host.
import { once } from 'node:events';
import { serveGit } from '../support/git-server.ts';

const [root, address, port] = process.argv.slice(2);
const { server } = await serveGit(root, process.env);
await once(server.close(), 'close');
server.listen(Number(port), address);
