// `npm start [-- PATH]`. The parent's process id is recorded first, since the parent may exit during the install.
import './demo/parent.js';

process.env.INIT_CWD ??= process.cwd();

await import('./install.js');
console.log('Building...');
await import('./build.js');
await import('./demo/main.js');
