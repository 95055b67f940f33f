//! The certificate that viewers and clients are shown. It follows its files, so renewal needs no restart.

use std::path::PathBuf;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio_rustls::TlsAcceptor;
use tokio_rustls::rustls::ServerConfig;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer};

use crate::api::access::RELOAD_EVERY;

#[derive(Debug, thiserror::Error)]
#[error("cannot use {path:?} for TLS: {cause}")]
pub struct TlsError {
    path: PathBuf,
    cause: String,
}

pub struct Tls {
    /// The chain and the key, both in PEM.
    files: [PathBuf; 2],
    acceptor: Mutex<TlsAcceptor>,
}

impl Tls {
    pub fn open(chain: PathBuf, key: PathBuf) -> Result<Arc<Self>, TlsError> {
        let files = [chain, key];
        Ok(Arc::new(Self { acceptor: load(&files)?.into(), files }))
    }

    pub(super) fn acceptor(&self) -> TlsAcceptor {
        self.acceptor.lock().clone()
    }

    /// The old certificate stays for as long as the new files do not make a pair. Never returns.
    pub(crate) async fn follow_files(self: Arc<Self>) {
        let mut seen = None;
        loop {
            let contents = Some((
                tokio::fs::read(&self.files[0]).await.ok(),
                tokio::fs::read(&self.files[1]).await.ok(),
            ));
            let before = std::mem::replace(&mut seen, contents);
            if before != seen {
                match tokio::task::block_in_place(|| load(&self.files)) {
                    Ok(acceptor) => *self.acceptor.lock() = acceptor,
                    Err(cause) => tracing::error!(%cause, "the certificate stays as it was"),
                }
            }
            tokio::time::sleep(RELOAD_EVERY).await;
        }
    }
}

fn load([chain_path, key_path]: &[PathBuf; 2]) -> Result<TlsAcceptor, TlsError> {
    let at = |path: &PathBuf, cause: &dyn std::fmt::Display| TlsError {
        path: path.clone(),
        cause: cause.to_string(),
    };
    let chain = CertificateDer::pem_file_iter(chain_path)
        .and_then(Iterator::collect)
        .map_err(|cause| at(chain_path, &cause))?;
    let key = PrivateKeyDer::from_pem_file(key_path).map_err(|cause| at(key_path, &cause))?;

    let versions = ServerConfig::builder_with_provider(matinee_proto::peer::provider())
        .with_safe_default_protocol_versions();
    let config = versions.and_then(|builder| builder.with_no_client_auth().with_single_cert(chain, key));
    let mut config = config.map_err(|cause| at(chain_path, &cause))?;
    config.alpn_protocols = vec![b"h2".to_vec(), b"http/1.1".to_vec()];
    Ok(Arc::new(config).into())
}
