// Loaded into the nodes and the agent of the demonstration with `node --import`, to simulate the distance between
// regions. It holds back what arrives on each TCP connection that the process has opened, so that every round trip on
// it takes longer, whichever side begins it. A proxy would not do, because peers tell each other their real addresses.
import { Socket } from 'node:net';

const settings = new URL(import.meta.url).searchParams;
const delayMs = Number(settings.get('ms'));
/** The port of the process's own region, which is not delayed. */
const nearPort = Number(settings.get('near'));

const { connect, push } = Socket.prototype;
Socket.prototype.connect = function (...args) {
  this.prependOnceListener('connect', () => {
    if (this.remotePort === undefined || this.remotePort === nearPort) return;
    this.push = (chunk) => {
      // Timers of one length run in the order in which they were set.
      setTimeout(() => this.destroyed || push.call(this, chunk), delayMs);
      return this.readableLength < this.readableHighWaterMark;
    };
  });
  return connect.apply(this, args);
};
