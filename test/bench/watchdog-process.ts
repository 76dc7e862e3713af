// Samples the memory of a process and its descendants, in a process of its own so that no client's work delays it.
import { descendants, mebibytes, unlessGone } from './processes.ts';

const SAMPLE_MS = 20;

const [pid, capMebibytes] = process.argv.slice(2).map(Number);
const peak = { alone: 0, withChildren: 0, longestGapMs: 0 };
let last = performance.now();

function sample() {
  if (peak.withChildren > capMebibytes) return;
  const pids = [pid, ...descendants(pid)];
  const sum = pids.reduce((total, each) => total + unlessGone(() => mebibytes(each, 'VmRSS'), 0), 0);
  peak.alone = unlessGone(() => mebibytes(pid, 'VmHWM'), peak.alone);
  peak.withChildren = Math.max(peak.withChildren, peak.alone, sum);
  peak.longestGapMs = Math.max(peak.longestGapMs, Math.round(performance.now() - last));
  last = performance.now();
  if (peak.withChildren <= capMebibytes) return;
  for (const each of pids) unlessGone(() => process.kill(each, 'SIGKILL'), false);
}

setInterval(sample, SAMPLE_MS);
process.once('disconnect', () => process.exit());
process.on('message', () => {
  sample();
  process.send!(peak);
});
process.send!('watching');
