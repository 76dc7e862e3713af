// Git's server in a small process of its own, so that starting git delays no client, and forks little memory.
import { serveGit } from '../support/git-server.ts';

process.once('disconnect', () => process.exit());
process.send!((await serveGit(process.argv[2], process.env)).url);
