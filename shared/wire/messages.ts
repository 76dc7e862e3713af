import protobuf from 'protobufjs/minimal.js';

// The 64-bit fields hold sizes, times and versions, which all fit a number.
(protobuf.util as { Long: unknown }).Long = undefined;
protobuf.configure();

export * as wire from '../generated/wire.js';

/** The WebSocket subprotocol. Only an incompatible change gets a new one. */
export const SUBPROTOCOL = 'git-dht.v1';

/** The smart HTTP capability that marks a cluster. Its value lists the protocol versions, by commas. */
export const CAPABILITY = 'git-dht';

/** The largest WebSocket message that either side accepts. */
export const MAX_MESSAGE_BYTES = 64 * 1024 * 1024;
