import type { Socket } from 'node:net';
import { createMessageConnection, SocketMessageReader, SocketMessageWriter } from 'vscode-jsonrpc/node';
import type { Message, MessageConnection } from 'vscode-jsonrpc/node';

/** Reports a failed write by closing the socket. The library would cause an unhandled rejection. */
class ClosingWriter extends SocketMessageWriter {
  constructor(private readonly peer: Socket) {
    super(peer);
  }

  override write(message: Message): Promise<void> {
    return super.write(message).catch(() => void this.peer.destroy());
  }
}

/** Creates a JSON-RPC connection over a socket whose greeting is done. */
export function rpcOver(socket: Socket): MessageConnection {
  const reader = new SocketMessageReader(socket);
  // Its timer would outlive a connection that ends inside a message.
  reader.partialMessageTimeout = 0;
  reader.onError(() => socket.destroy());
  return createMessageConnection(reader, new ClosingWriter(socket));
}
