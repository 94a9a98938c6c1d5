export { AmqpHealthIndicator, type AmqpHealthResult } from './amqp.health-indicator.js';
