export { bypasses, parseProxy, proxyVariable } from '../../platform/http/proxy.ts';
