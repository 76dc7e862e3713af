// `npm start [-- PATH]`. The parent is noted first, since it may go during the install.
import './demo/parent.js';

process.env.INIT_CWD ??= process.cwd();

await import('./install.js');
console.log('Building...');
await import('./build.js');
await import('./demo/main.js');
