export { EmbeddedBroker, type EmbeddedBrokerOptions, type QueueCounts, type SeenMessage } from './embedded-broker.js';
export { FaultProxy, type FaultProxyOptions, type FrameRule } from './fault-proxy.js';
export type { ExpectedFrame, PeerConnection, PeerLink } from './peer-connection.js';
export { ScriptedPeer } from './scripted-peer.js';
