// An HTTP client that costs as little as it can: prebuilt requests, raw keep-alive sockets, and no parsing but framing.
import { once } from 'node:events';
import { connect, type Socket } from 'node:net';

const READ_BYTES = 256 << 10;
const POOL_BYTES = 512 << 20;
const SILENCE_MS = 600_000;

/** The body of a response as it came. */
export interface Body {
  bytes: Buffer;
  chunked: boolean;
}

export interface Request {
  bytes: Buffer;
  /** The last body that this request got. An equal one is not copied, and gives this same object. */
  last?: Body;
}

/** A GET of protocol version 2, or with `body` a POST to upload-pack. */
export function prebuild(url: string, body?: Buffer): Request {
  const { host, pathname, search } = new URL(url);
  const lines = [
    `${body ? 'POST' : 'GET'} ${pathname}${search} HTTP/1.1`,
    `Host: ${host}`,
    'Git-Protocol: version=2',
  ];
  if (body)
    lines.push('Content-Type: application/x-git-upload-pack-request', `Content-Length: ${body.length}`);
  return { bytes: Buffer.concat([Buffer.from(`${lines.join('\r\n')}\r\n\r\n`), body ?? Buffer.alloc(0)]) };
}

/** The content of a body, in parts. */
export function partsOf({ bytes, chunked }: Body) {
  if (!chunked) return [bytes];
  const parts: Buffer[] = [];
  for (let at = 0; at < bytes.length;) {
    const start = bytes.indexOf(10, at) + 1;
    const end = start + parseInt(bytes.toString('latin1', at, start), 16);
    parts.push(bytes.subarray(start, end));
    at = end + 2;
  }
  return parts;
}

/** One socket, which reads each response straight into `room`. */
class Connection {
  readonly socket: Socket;
  private filled = 0;
  private bodyStart = 0;
  /** Where the body ends, or in a chunked one where the next chunk starts. */
  private next = 0;
  private chunked = false;
  private onBody: (body: Body) => void;

  constructor(
    url: string,
    public room: Buffer,
    fail: (error: Error) => void,
  ) {
    const { hostname, port } = new URL(url);
    const onread = { buffer: () => this.freeRoom(), callback: (size: number) => this.received(size) };
    this.socket = connect({ host: hostname, port: Number(port), noDelay: true, onread });
    this.socket.on('error', fail).on('close', () => fail(new Error(`${url} closed the connection`)));
  }

  /** The body is valid only during the call of `onBody`. */
  send(request: Buffer, onBody: (body: Body) => void) {
    this.onBody = onBody;
    this.socket.write(request);
  }

  private freeRoom() {
    if (this.room.length - this.filled < READ_BYTES)
      this.room = Buffer.concat([this.room], 2 * this.room.length);
    return this.room.subarray(this.filled);
  }

  private received(size: number) {
    const bytes = this.room.subarray(0, (this.filled += size));
    if ((this.bodyStart > 0 || this.readHead(bytes)) && this.isWhole(bytes)) {
      const body = { bytes: bytes.subarray(this.bodyStart), chunked: this.chunked };
      this.filled = this.bodyStart = 0;
      this.onBody(body);
    }
    return true;
  }

  private readHead(bytes: Buffer) {
    const end = bytes.indexOf('\r\n\r\n');
    if (end < 0) return false;
    const head = bytes.toString('latin1', 0, end);
    if (!head.startsWith('HTTP/1.1 200')) {
      this.socket.destroy(new Error(`the server answered:\n${bytes.toString('latin1', 0, 1000)}`));
      return false;
    }
    const length = /\ncontent-length: (\d+)/i.exec(head)?.[1];
    this.chunked = length === undefined;
    this.bodyStart = end + 4;
    this.next = this.bodyStart + Number(length ?? 0);
    return true;
  }

  private isWhole(bytes: Buffer) {
    if (!this.chunked) return bytes.length >= this.next;
    for (;;) {
      const start = bytes.indexOf(10, this.next) + 1;
      if (start === 0) return false;
      const size = parseInt(bytes.toString('latin1', this.next, start), 16);
      if (size === 0) return bytes.length >= start + 2;
      this.next = start + size + 2;
    }
  }
}

export interface Load {
  clients: number;
  /** The requests of each operation, which one client sends one after another. */
  operations: Request[][];
  /** After this time no further batch of operations starts. */
  seconds?: number;
  batch?: number;
}

/** Keeps its memory between runs, since the first write to a page costs more than the copy of an answer into it. */
export class RawClient {
  private readonly rooms: Buffer[] = [];
  private readonly pool = Buffer.alloc(POOL_BYTES, 1);
  private used = 0;

  /** Gives the bodies of each operation that ran, which are valid until the next run. Connecting is not timed. */
  async run(url: string, { clients, operations, seconds = Infinity, batch = 1 }: Load) {
    this.used = 0;
    for (const request of operations.flat()) request.last = undefined;
    let fail: (error: Error) => void;
    const failure = new Promise<never>((_, reject) => (fail = reject));
    const connections = Array.from(
      { length: clients },
      (_, at) => new Connection(url, this.rooms[at] ?? Buffer.alloc(4 * READ_BYTES, 1), fail),
    );
    const timer = setTimeout(
      () => fail(new Error(`${url} timed out after ${SILENCE_MS / 1000} s`)),
      SILENCE_MS,
    );
    try {
      await Promise.race([failure, Promise.all(connections.map(({ socket }) => once(socket, 'connect')))]);
      const answers: Body[][] = [];
      const [start, cpu] = [performance.now(), process.cpuUsage()];
      const take = () => {
        const late = answers.length % batch === 0 && performance.now() - start > seconds * 1000;
        if (late || answers.length === operations.length) return undefined;
        const operation = { requests: operations[answers.length], bodies: [] as Body[] };
        answers.push(operation.bodies);
        return operation;
      };
      await Promise.race([failure, Promise.all(connections.map((each) => this.work(each, take)))]);
      const { user, system } = process.cpuUsage(cpu);
      return { answers, seconds: (performance.now() - start) / 1000, cpuSeconds: (user + system) / 1e6 };
    } finally {
      clearTimeout(timer);
      for (const [at, { socket, room }] of connections.entries()) {
        this.rooms[at] = room;
        socket.destroy();
      }
    }
  }

  private work(connection: Connection, take: () => { requests: Request[]; bodies: Body[] } | undefined) {
    return new Promise<void>((resolve) => {
      const send = (operation: ReturnType<typeof take>) => {
        if (!operation) return resolve();
        const { requests, bodies } = operation;
        const request = requests[bodies.length];
        connection.send(request.bytes, (body) => {
          if (!request.last?.bytes.equals(body.bytes)) request.last = this.keep(body);
          send(bodies.push(request.last!) < requests.length ? operation : take());
        });
      };
      send(take());
    });
  }

  private keep({ bytes, chunked }: Body): Body {
    if (this.used + bytes.length > this.pool.length) return { bytes: Buffer.from(bytes), chunked };
    const start = this.used;
    this.used += bytes.copy(this.pool, start);
    return { bytes: this.pool.subarray(start, this.used), chunked };
  }
}
