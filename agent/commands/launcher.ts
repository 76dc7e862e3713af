export { launcher } from './push.ts';
