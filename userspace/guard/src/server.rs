//! Serves the metrics over HTTP.

use std::convert::Infallible;
use std::fmt::{self, Display};
use std::net::{Ipv4Addr, SocketAddr};
use std::os::unix::fs::FileTypeExt;
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::sync::Arc;
use std::time::Duration;
use std::{fs, io};

use isons_idmap::Printable;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpListener, UnixListener, UnixStream};
use tokio::sync::{Mutex, Semaphore};

use crate::{Result, metrics, status};
use isons_bpf::Attempt;

const MAX_CLIENTS: usize = 64;
const MAX_REQUEST_BYTES: u64 = 16 * 1024;
const MAX_HEADERS: usize = 100;
const CLIENT_TIMEOUT: Duration = Duration::from_secs(10);

/// Where to listen: a port on loopback, `ADDRESS:PORT`, or the path of a Unix socket.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum MetricsAddress {
    /// An address and a port.
    Tcp(SocketAddr),
    /// The path of a Unix socket.
    Unix(PathBuf),
}

impl FromStr for MetricsAddress {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        if text.contains('/') {
            return Ok(Self::Unix(text.into()));
        }
        let on_loopback = text.strip_prefix("localhost:").unwrap_or(text).parse();
        let address = on_loopback.map(|port| (Ipv4Addr::LOCALHOST, port).into()).or_else(|_| text.parse());
        address.map(Self::Tcp).map_err(|_| "expected a port, ADDRESS:PORT, or a socket's path with a `/` in it")
    }
}

impl Display for MetricsAddress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Tcp(address) => address.fmt(f),
            Self::Unix(path) => Printable::path(path).fmt(f),
        }
    }
}

/// A socket that is bound, and not served yet.
#[derive(Debug)]
pub struct MetricsServer(Listener);

/// Gives the reason why the server's owner is not ready, if there is one.
type Readiness = Arc<dyn Fn() -> Option<String> + Send + Sync>;

#[derive(Debug)]
enum Listener {
    Tcp(TcpListener),
    Unix(UnixListener),
}

trait Stream: AsyncRead + AsyncWrite + Send + Unpin {}
impl<T: AsyncRead + AsyncWrite + Send + Unpin> Stream for T {}

impl MetricsServer {
    /// Listens on `address`.
    pub async fn bind(address: &MetricsAddress) -> Result<Self> {
        let listener = match address {
            MetricsAddress::Tcp(address) => TcpListener::bind(address).await.map(Listener::Tcp),
            MetricsAddress::Unix(path) => bind_unix(path).await.map(Listener::Unix),
        };
        Ok(listener.map(Self).to(format_args!("serve metrics on {address}"))?)
    }

    /// Answers `GET /metrics`.
    pub async fn serve(self) -> Infallible {
        self.run(None).await
    }

    /// Also answers `GET /ready`: with 503 while `obstacle` names one, and else with 200.
    pub async fn serve_with_readiness(
        self,
        obstacle: impl Fn() -> Option<String> + Send + Sync + 'static,
    ) -> Infallible {
        self.run(Some(Arc::new(obstacle))).await
    }

    async fn run(self, readiness: Option<Readiness>) -> Infallible {
        let clients = Arc::new(Semaphore::new(MAX_CLIENTS));
        let reading = Arc::new(Mutex::new(()));
        loop {
            let permit = Arc::clone(&clients).acquire_owned().await;
            match self.accept().await {
                Ok(stream) => {
                    let reading = Arc::clone(&reading);
                    let readiness = readiness.clone();
                    tokio::spawn(async move {
                        // A client that fails or dawdles is simply dropped.
                        let _ = tokio::time::timeout(CLIENT_TIMEOUT, answer(stream, &reading, readiness)).await;
                        drop(permit);
                    });
                }
                Err(error) => {
                    tracing::warn!("cannot accept a client for metrics: {error}");
                    tokio::time::sleep(Duration::from_secs(1)).await;
                }
            }
        }
    }

    async fn accept(&self) -> io::Result<Box<dyn Stream>> {
        Ok(match &self.0 {
            Listener::Tcp(listener) => Box::new(listener.accept().await?.0),
            Listener::Unix(listener) => Box::new(listener.accept().await?.0),
        })
    }
}

/// Replaces a socket that nobody listens on, and nothing else.
async fn bind_unix(path: &Path) -> io::Result<UnixListener> {
    let is_socket = fs::symlink_metadata(path).is_ok_and(|found| found.file_type().is_socket());
    if is_socket && UnixStream::connect(path).await.is_err_and(|e| e.kind() == io::ErrorKind::ConnectionRefused) {
        fs::remove_file(path)?;
    }
    path.parent().map_or(Ok(()), fs::create_dir_all)?;
    UnixListener::bind(path)
}

/// Reads a request's head, and returns its path if it is a `GET`.
async fn read_path(stream: impl AsyncRead + Unpin) -> io::Result<Option<String>> {
    let mut stream = stream.take(MAX_REQUEST_BYTES);
    let mut head = Vec::new();
    loop {
        let has_ended = stream.read_buf(&mut head).await? == 0;
        let mut headers = [httparse::EMPTY_HEADER; MAX_HEADERS];
        let mut request = httparse::Request::new(&mut headers);
        if request.parse(&head) != Ok(httparse::Status::Partial) || has_ended {
            let target = request.path.filter(|_| request.method == Some("GET"));
            return Ok(target.and_then(|target| target.split('?').next()).map(str::to_owned));
        }
    }
}

async fn answer(mut stream: Box<dyn Stream>, reading: &Mutex<()>, readiness: Option<Readiness>) -> io::Result<()> {
    let (code, body) = match read_path(&mut stream).await?.as_deref() {
        Some("/metrics") => {
            let _one_at_a_time = reading.lock().await;
            match tokio::task::spawn_blocking(status).await? {
                Ok(guard) => ("200 OK", metrics::render(guard.as_ref())),
                Err(error) => ("500 Internal Server Error", format!("{error}\n")),
            }
        }
        Some("/ready") if let Some(obstacle) = readiness => match obstacle() {
            None => ("200 OK", "ready\n".to_owned()),
            Some(obstacle) => ("503 Service Unavailable", format!("{obstacle}\n")),
        },
        _ => ("404 Not Found", "only `GET /metrics` is served\n".to_owned()),
    };
    let headers = "Content-Type: text/plain; version=0.0.4; charset=utf-8\r\nConnection: close";
    let response = format!("HTTP/1.1 {code}\r\n{headers}\r\nContent-Length: {}\r\n\r\n{body}", body.len());
    stream.write_all(response.as_bytes()).await?;
    stream.shutdown().await
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_bare_port_listens_on_loopback() {
        let shown = |text: &str| text.parse::<MetricsAddress>().map(|address| address.to_string()).ok();
        assert_eq!(shown("9465").as_deref(), Some("127.0.0.1:9465"));
        assert_eq!(shown("localhost:9465").as_deref(), Some("127.0.0.1:9465"));
        assert_eq!(shown("[::1]:80").as_deref(), Some("[::1]:80"));
        assert_eq!(shown("./socket").as_deref(), Some("./socket"));
        for bad in ["", "65536", ":80", "socket"] {
            assert_eq!(shown(bad), None, "{bad}");
        }
    }

    #[tokio::test]
    async fn only_a_get_has_a_path_and_it_may_come_in_pieces() {
        for (start, rest, path) in [
            ("GET /met", "rics?name=a HTTP/1.1\r\nHost: a\r\n\r\n", Some("/metrics")),
            ("GET /ready HTTP/1.0\n", "", Some("/ready")),
            ("POST /metrics HTTP/1.1\r\n", "\r\n", None),
            ("\x16\x03\x01", "", None),
            ("", "", None),
        ] {
            let found = read_path(start.as_bytes().chain(rest.as_bytes())).await.unwrap();
            assert_eq!(found.as_deref(), path, "{start}{rest}");
        }
    }

    #[tokio::test]
    async fn a_request_is_read_only_up_to_the_limit() {
        let request = format!("GET /{}", "a".repeat(2 * MAX_REQUEST_BYTES as usize));
        let mut unread = request.as_bytes();
        assert_eq!(read_path(&mut unread).await.unwrap(), None);
        assert_eq!(request.len() - unread.len(), MAX_REQUEST_BYTES as usize);
    }
}
