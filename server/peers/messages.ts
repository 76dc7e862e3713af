// Sends and receives single messages of network.proto on a libp2p stream.
import type { Libp2p, MessageStream, PeerId, Stream } from '@libp2p/interface';
import { DhtError } from '../../shared/errors.ts';
import type { Encoder } from '../backend/records.ts';
import { lpStream } from './libp2p.ts';

/** This has room for a list of about 9,000 revocations. */
const MAX_MESSAGE_BYTES = 2 ** 20;
const REQUEST_TIMEOUT_MS = 5000;

type Reader<T> = { decode(bytes: Uint8Array): T };

export async function writeMessage<T>(
  stream: MessageStream,
  type: Encoder<T>,
  fields: NoInfer<T>,
  signal?: AbortSignal,
): Promise<void> {
  const framed = lpStream(stream);
  try {
    await framed.write(type.encode(fields).finish(), { signal });
  } finally {
    framed.unwrap();
  }
}

export async function readMessage<T>(
  stream: MessageStream,
  type: Reader<T>,
  signal?: AbortSignal,
  maxBytes = MAX_MESSAGE_BYTES,
): Promise<T> {
  const framed = lpStream(stream, { maxDataLength: maxBytes });
  try {
    return type.decode((await framed.read({ signal })).slice());
  } finally {
    framed.unwrap();
  }
}

/** Sends one message on a stream of its own, and returns the one answer. */
export async function request<Q, A>(
  open: (signal: AbortSignal) => Promise<Stream>,
  questionType: Encoder<Q>,
  question: NoInfer<Q>,
  answerType: Reader<A>,
): Promise<A> {
  const signal = AbortSignal.timeout(REQUEST_TIMEOUT_MS);
  const stream = await open(signal);
  return closing(stream, signal, async () => {
    await writeMessage(stream, questionType, question, signal);
    return readMessage(stream, answerType, signal);
  });
}

/** Serves the other end of `request`. */
export function answerRequests<Q, A>(
  host: Libp2p,
  protocol: string,
  questionType: Reader<Q>,
  answerType: Encoder<A>,
  answer: (question: Q, peer: PeerId) => NoInfer<A>,
): Promise<void> {
  const serve = (stream: Stream, peer: PeerId, signal: AbortSignal): Promise<void> =>
    closing(stream, signal, async () => {
      const question = await readMessage(stream, questionType, signal);
      await writeMessage(stream, answerType, answer(question, peer), signal);
    });
  return host.handle(protocol, (stream, { remotePeer }) =>
    serve(stream, remotePeer, AbortSignal.timeout(REQUEST_TIMEOUT_MS)),
  );
}

async function closing<T>(stream: Stream, signal: AbortSignal, work: () => Promise<T>): Promise<T> {
  try {
    const result = await work();
    await stream.close({ signal });
    return result;
  } catch (error) {
    stream.abort(DhtError.from(error));
    throw error;
  }
}
