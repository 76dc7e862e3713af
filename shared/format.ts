// Formats amounts for people, and quotes text for other programs.

export function count(amount: number, noun: string, plural = `${noun}s`): string {
  return `${amount} ${amount === 1 ? noun : plural}`;
}

export function size(bytes: number): string {
  const units = ['KiB', 'MiB', 'GiB', 'TiB'];
  const power = Math.min(units.length, Math.floor(Math.log2(bytes) / 10));
  return power < 1 ? count(bytes, 'byte') : `${(bytes / 1024 ** power).toFixed(1)} ${units[power - 1]}`;
}

export function ago(time: number): string {
  const seconds = Math.max(0, Math.floor((Date.now() - time) / 1000));
  const units = { day: 86_400, hour: 3600, minute: 60, second: 1 };
  const unit = Object.entries(units).find(([, length]) => seconds >= length);
  return unit ? `${count(Math.floor(seconds / unit[1]), unit[0])} ago` : 'just now';
}

/** Makes `text` one word for a POSIX shell. */
export function shellQuoted(text: string): string {
  return `'${text.replaceAll("'", "'\\''")}'`;
}

/** Makes `text`, which must have no line break, a value or a subsection's name in a Git configuration file. */
export function configQuoted(text: string): string {
  return `"${text.replace(/["\\]/g, '\\$&')}"`;
}
