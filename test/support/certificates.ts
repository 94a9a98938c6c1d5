import { generate } from 'selfsigned';

/** A private CA with a certificate for the server `localhost` and one for the client `guest`. */
export async function makeCertificates() {
  const issue = (name: string, options) =>
    generate([{ name: 'commonName', value: name }], {
      keyType: 'ec',
      algorithm: 'sha256',
      notBeforeDate: new Date(Date.now() - 60_000),
      ...options,
    });
  const authority = await issue('Test CA', { extensions: [{ name: 'basicConstraints', cA: true, critical: true }] });
  const ca = { key: authority.private, cert: authority.cert };
  const server = await issue('localhost', {
    ca,
    extensions: [{ name: 'subjectAltName', altNames: [{ type: 2, value: 'localhost' }] }],
  });
  const client = await issue('guest', { ca, extensions: [{ name: 'extKeyUsage', clientAuth: true }] });
  return {
    ca: ca.cert,
    server: { key: server.private, cert: server.cert },
    client: { key: client.private, cert: client.cert },
  };
}
