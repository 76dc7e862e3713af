import '../protobuf-runtime.ts';

export * as wire from '../generated/wire.js';

/** The WebSocket subprotocol. Only an incompatible change gets a new one. */
export const SUBPROTOCOL = 'git-dht.v1';

/** The SSH command whose standard input and output carry an agent's WebSocket. */
export const CONNECT_COMMAND = 'git-dht-connect';

/** The largest WebSocket message that an agent accepts. A node has a limit of its own. */
export const MAX_MESSAGE_BYTES = 64 * 1024 * 1024;
