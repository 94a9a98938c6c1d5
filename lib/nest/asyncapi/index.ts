export { createAsyncApiDocument, type AsyncApiDocument, type AsyncApiInfo } from './asyncapi-document.js';
