// Ceph belongs to the suite's main process, so a test asks that process to fail an OSD.
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { createServer } from 'node:http';
import { connect } from 'node:net';
import { join } from 'node:path';
import { text } from 'node:stream/consumers';
import { inject } from 'vitest';

type Action = 'start' | 'kill' | 'pause' | 'resume' | 'cut' | 'state';

/** For a test. `state` answers `up` or `down`, as the monitor sees it. Only a restart ends a `cut`. */
export async function osd(id: number, action: Action) {
  const headers = { connection: 'close' };
  const response = await fetch(`${inject('osds')}/${id}/${action}`, { method: 'POST', headers });
  if (!response.ok) throw new Error(await response.text());
  return response.text();
}

export async function serveOsds(root: string, launch) {
  const running = {};
  const actions: Record<Action, (id: string) => unknown> = {
    start: async (id) => (running[id] = await launch(id)),
    kill: (id) => running[id].kill(),
    pause: (id) => running[id].signal('SIGSTOP'),
    resume: (id) => running[id].signal('SIGCONT'),
    // No relay fits between Ceph's daemons, which tell each other their addresses. Their messenger drops instead.
    async cut(id) {
      for (const peer of ['osd', 'mon', 'client']) {
        const command = { prefix: 'config set', var: `ms_blackhole_${peer}`, val: ['true'] };
        const socket = connect(join(root, `osd.${id}.asok`));
        socket.write(`${JSON.stringify(command)}\0`);
        const answer = await text(socket);
        if (!answer.includes('success')) throw new Error(answer);
      }
    },
    state(id) {
      const log = readFileSync(join(root, 'cluster.log'), 'utf8');
      const events = log.match(new RegExp(`\\] osd\\.${id} (failed|\\S+ boot)`, 'g'));
      return events?.at(-1).endsWith('boot') ? 'up' : 'down';
    },
  };
  const server = createServer(async (request, response) => {
    const [, id, action] = request.url.split('/');
    try {
      response.end(String(await actions[action](id)));
    } catch (error) {
      response.writeHead(500).end(String(error));
    }
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  return {
    url: `http://127.0.0.1:${server.address().port}`,
    start: actions.start,
    kill: () => server.close().closeAllConnections(),
  };
}
