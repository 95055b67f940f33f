//! An HTTP/1.1 client that costs little enough not to be what is measured: it reads 256 KiB at a time.

use std::net::SocketAddr;
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;
use tokio_rustls::rustls::pki_types::CertificateDer;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::{ClientConfig, RootCertStore};

trait Stream: AsyncRead + AsyncWrite + Unpin + Send {}

impl<Any: AsyncRead + AsyncWrite + Unpin + Send> Stream for Any {}

#[derive(Clone)]
pub struct Server {
    pub address: SocketAddr,
    tls: Option<TlsConnector>,
}

pub struct Connection {
    stream: Box<dyn Stream>,
    buffer: Vec<u8>,
    host: SocketAddr,
    /// Each is a viewer of its own.
    viewer: u64,
}

impl Server {
    pub fn plain(url: &str) -> Self {
        Self { address: url.trim_start_matches("http://").parse().unwrap(), tls: None }
    }

    pub fn trusting(self, certificate: &Path) -> Self {
        let mut roots = RootCertStore::empty();
        roots.add(CertificateDer::from_pem_file(certificate).unwrap()).unwrap();
        let config = ClientConfig::builder_with_provider(matinee_proto::peer::provider())
            .with_safe_default_protocol_versions()
            .unwrap();
        Self {
            tls: Some(Arc::new(config.with_root_certificates(roots).with_no_client_auth()).into()),
            ..self
        }
    }

    pub async fn connect(&self) -> Connection {
        let stream = TcpStream::connect(self.address).await.unwrap();
        stream.set_nodelay(true).unwrap();
        let stream: Box<dyn Stream> = match &self.tls {
            Some(tls) => Box::new(tls.connect(self.address.ip().into(), stream).await.unwrap()),
            None => Box::new(stream),
        };
        Connection { stream, buffer: vec![0; 256 * 1024], host: self.address, viewer: rand::random() }
    }
}

impl Connection {
    pub fn as_new_viewer(&mut self) -> &mut Self {
        self.viewer = rand::random();
        self
    }

    /// Calls `arrived` with the length of each part of the body, and gives up once that returns false.
    pub async fn get(
        &mut self,
        name: &str,
        range: Range<usize>,
        mut arrived: impl FnMut(usize) -> bool,
    ) -> bool {
        let request = format!(
            "GET /v/{name}?viewer={} HTTP/1.1\r\nHost: bench\r\nRange: bytes={}-{}\r\n\r\n",
            self.viewer,
            range.start,
            range.end - 1
        );
        self.stream.write_all(request.as_bytes()).await.unwrap();
        self.stream.flush().await.unwrap();

        let (head_bytes, filled) = self.read_head(b"HTTP/1.1 206").await;
        let (mut left, mut count) = (range.len(), filled - head_bytes);
        loop {
            left -= count;
            if count > 0 && !arrived(count) {
                return false;
            }
            if left == 0 {
                return true;
            }
            count = self.read(0).await;
        }
    }

    /// Any request that is answered with 200 and a length, which it returns.
    pub async fn request(&mut self, method: &str, path: &str, body: &[u8]) -> usize {
        let head = format!(
            "{method} {path} HTTP/1.1\r\nHost: {}\r\nContent-Length: {}\r\n\r\n",
            self.host,
            body.len()
        );
        self.stream.write_all(head.as_bytes()).await.unwrap();
        self.stream.write_all(body).await.unwrap();

        let (head_bytes, mut received) = self.read_head(b"HTTP/1.1 200").await;
        let head = String::from_utf8_lossy(&self.buffer[..head_bytes]).to_lowercase();
        let length =
            head.lines().find_map(|line| line.strip_prefix("content-length: ")?.parse().ok()).unwrap();
        while received < head_bytes + length {
            received += self.read(0).await;
        }
        length
    }

    /// Returns its length, and how much has been read.
    async fn read_head(&mut self, start: &[u8]) -> (usize, usize) {
        let mut filled = 0;
        loop {
            filled += self.read(filled).await;
            if let Some(end) = self.buffer[..filled].windows(4).position(|window| window == b"\r\n\r\n") {
                assert!(
                    self.buffer.starts_with(start),
                    "{}",
                    String::from_utf8_lossy(&self.buffer[..filled.min(600)])
                );
                return (end + 4, filled);
            }
        }
    }

    async fn read(&mut self, from: usize) -> usize {
        let count = self.stream.read(&mut self.buffer[from..]).await.unwrap();
        assert!(count > 0, "the server has closed the connection");
        count
    }
}
