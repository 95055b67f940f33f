//! A plain HTTP client, which is no part of the product.

use tokio::io::{AsyncBufReadExt, AsyncRead, AsyncWriteExt, BufReader};
use tokio::net::TcpSocket;
use ureq::http::{HeaderMap, Request};

#[derive(Debug)]
pub struct Reply {
    pub status: u16,
    pub body: Vec<u8>,
    headers: HeaderMap,
}

impl Reply {
    /// Empty if there is no such header.
    pub fn header(&self, name: &str) -> &str {
        self.headers.get(name).map_or("", |value| value.to_str().unwrap())
    }

    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into()
    }
}

pub async fn get(url: &str, headers: &[(&str, &str)]) -> Reply {
    send("GET", url, headers, &[]).await
}

pub async fn send(method: &str, url: &str, headers: &[(&str, &str)], body: &[u8]) -> Reply {
    try_send(method, url, headers, body).await.unwrap()
}

pub async fn try_send(
    method: &str,
    url: &str,
    headers: &[(&str, &str)],
    body: &[u8],
) -> Result<Reply, ureq::Error> {
    exchange(method, url, headers, body, 10).await
}

/// It follows no redirect.
pub async fn send_once(method: &str, url: &str, headers: &[(&str, &str)]) -> Reply {
    exchange(method, url, headers, &[], 0).await.unwrap()
}

async fn exchange(
    method: &str,
    url: &str,
    headers: &[(&str, &str)],
    body: &[u8],
    redirects: u32,
) -> Result<Reply, ureq::Error> {
    let request = Request::builder().method(method).uri(url);
    let request = headers.iter().fold(request, |request, &(name, value)| request.header(name, value));
    let request = request.body(body.to_vec()).unwrap();

    let exchange = move || {
        let config = ureq::Agent::config_builder()
            .http_status_as_error(false)
            .proxy(None)
            .allow_non_standard_methods(true);
        let agent: ureq::Agent =
            config.max_redirects(redirects).timeout_global(Some(crate::PATIENCE)).build().into();
        let response = if request.method() == "PUT" || !request.body().is_empty() {
            agent.run(request)
        } else {
            agent.run(request.map(drop))
        };
        let (head, mut body) = response?.into_parts();
        let body = body.with_config().limit(u64::MAX).read_to_vec()?;
        Ok(Reply { status: head.status.as_u16(), body, headers: head.headers })
    };
    tokio::task::spawn_blocking(exchange).await.unwrap()
}

/// Asks the node at `url` for a range, and returns the connection at the start of the body.
pub async fn open(url: &str, path: &str, range: &str) -> impl AsyncRead + Unpin + use<> {
    // A small buffer, so that little is delivered which the test has not read.
    let socket = TcpSocket::new_v4().unwrap();
    socket.set_recv_buffer_size(64 * 1024).unwrap();
    let mut connection =
        BufReader::new(socket.connect(url.trim_start_matches("http://").parse().unwrap()).await.unwrap());
    connection
        .write_all(format!("GET {path} HTTP/1.1\r\nHost: test\r\nRange: {range}\r\n\r\n").as_bytes())
        .await
        .unwrap();

    let mut head = String::new();
    while !head.ends_with("\r\n\r\n") {
        assert!(connection.read_line(&mut head).await.unwrap() > 0);
    }
    assert!(head.starts_with("HTTP/1.1 206"), "{head}");
    connection
}
