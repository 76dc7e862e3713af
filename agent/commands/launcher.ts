/** A shell script that runs `script`. In an editor this process is Electron, and Node may not be installed. */
export function launcher(script: string): string {
  const words = [process.execPath, script].map((word) => `'${word.replaceAll("'", `'\\''`)}'`);
  return `#!/bin/sh\nELECTRON_RUN_AS_NODE=1 exec ${words.join(' ')} "$@"\n`;
}
