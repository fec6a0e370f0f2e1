//! Throwaway certificates.

use std::fs;
use std::path::Path;

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};

/// What a client needs for a server with TLS, as PEM. The server's certificate is for `127.0.0.1`
/// and `localhost`.
pub struct Certificates {
    /// The authority that signed the server's certificate and the client's.
    pub ca: String,
    /// A client certificate that the server accepts.
    pub client_certificate: String,
    /// The client certificate's private key.
    pub client_key: String,
}

impl Certificates {
    /// Writes the server's `ca.pem`, `server.pem` and `server.key` into `directory`.
    pub(super) fn generate(directory: &Path) -> Result<Self, Box<dyn std::error::Error>> {
        let mut authority = parameters("authority")?;
        authority.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        let authority = CertifiedIssuer::self_signed(authority, KeyPair::generate()?)?;
        let issue = |name| -> Result<_, rcgen::Error> {
            let key = KeyPair::generate()?;
            let certificate = parameters(name)?.signed_by(&key, &authority)?;
            Ok((certificate.pem(), key.serialize_pem()))
        };

        let (certificate, key) = issue("server")?;
        fs::write(directory.join("ca.pem"), authority.pem())?;
        fs::write(directory.join("server.pem"), certificate)?;
        fs::write(directory.join("server.key"), key)?;
        let (client_certificate, client_key) = issue("client")?;
        Ok(Self { ca: authority.pem(), client_certificate, client_key })
    }
}

fn parameters(name: &str) -> Result<CertificateParams, rcgen::Error> {
    let mut parameters = CertificateParams::new(["127.0.0.1".to_owned(), "localhost".to_owned()])?;
    // OpenSSL takes a certificate that is named like its issuer for a self-signed one.
    parameters.distinguished_name.push(DnType::CommonName, name);
    Ok(parameters)
}
