// `npm start [-- PATH]`. One process does every step, so that npm's signals reach it.
process.env.INIT_CWD ??= process.cwd();

await import('./install.js');
console.log('Building...');
await import('./build.js');
await import('./demo/main.js');
