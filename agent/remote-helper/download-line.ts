import { size } from '../../shared/format.ts';
import type { Channel } from './channel.ts';

const EVERY_MS = 500;

/** The progress of a download that git does not see yet. A short one shows none. */
export class DownloadLine {
  private shownAt = Date.now();
  private shown = false;
  private bytes = 0;

  constructor(private readonly channel: Channel | undefined) {}

  readonly show = (bytes: number): void => {
    this.bytes = bytes;
    if (Date.now() - this.shownAt < EVERY_MS) return;
    this.shownAt = Date.now();
    this.shown = true;
    this.channel?.tell(`Downloading: ${size(bytes)}   \r`);
  };

  end(): void {
    if (this.shown) this.channel?.tell(`Downloading: ${size(this.bytes)}, done.\n`);
  }
}
