export type { ExchangeRecord } from './exchange-log.ts';
