//! Serves HTTP/1.1, with or without TLS, to clients that may be slow, idle or many.

use std::collections::HashMap;
use std::io;
use std::net::SocketAddr;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::task::{Context, Poll};
use std::time::Duration;

use hyper::body::{Body, Incoming};
use hyper::service::Service;
use hyper::{Request, Response};
use hyper_util::rt::{TokioIo, TokioTimer};
use rustls::pki_types::CertificateDer;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::{AbortHandle, JoinSet};
use tokio::time::{Instant, Sleep};
use tokio_rustls::TlsAcceptor;
use tokio_util::sync::CancellationToken;

use super::runtime::runtime;
use crate::sys::error::{Doing, Result};

type AnyError = Box<dyn std::error::Error + Send + Sync>;

/// Who is at the other end of a connection.
#[derive(Clone)]
pub struct Peer {
    pub address: SocketAddr,
    /// The certificates that it showed, its own first.
    pub certificates: Arc<[CertificateDer<'static>]>,
}

#[derive(Clone, Copy)]
pub struct Limits {
    /// One more client takes the place of the one that has been quiet for longest.
    pub connections: usize,
    /// How long a client may take over its handshake, over a request's headers, or to make the next request.
    /// It has four times as long to take more of a response.
    pub patience: Duration,
}

pub struct Listener {
    socket: TcpListener,
    pub address: SocketAddr,
}

impl Listener {
    /// It must be called outside the network's runtime.
    pub fn bind(listen: &str) -> Result<Listener> {
        let socket = runtime()?.block_on(TcpListener::bind(listen)).doing("listen on", listen)?;
        Ok(Listener { address: socket.local_addr().doing("listen on", listen)?, socket })
    }

    /// Serves until `stop`, and then waits for the responses that have begun. `acceptor` is asked at each
    /// connection, so that certificates can change.
    pub async fn serve<S, B>(
        self,
        limits: Limits,
        acceptor: impl Fn() -> Option<TlsAcceptor>,
        service: impl Fn(Peer) -> S + Clone + Send + 'static,
        stop: CancellationToken,
    ) where
        S: Service<Request<Incoming>, Response = Response<B>, Error: Into<AnyError>, Future: Send> + Send + 'static,
        B: Body<Data: Send, Error: Into<AnyError>> + Send + 'static,
    {
        let started = Instant::now();
        let mut tasks = JoinSet::new();
        let mut open: HashMap<tokio::task::Id, (AbortHandle, Arc<AtomicU64>)> = HashMap::new();
        while let Some(accepted) = stop.run_until_cancelled(self.socket.accept()).await {
            while let Some(ended) = tasks.try_join_next_with_id() {
                open.remove(&ended.map_or_else(|error| error.id(), |(id, ())| id));
            }
            if open.len() >= limits.connections {
                let quietest = open.iter().min_by_key(|(_, (_, active))| active.load(Ordering::Relaxed));
                quietest.map(|(&id, _)| id).and_then(|id| open.remove(&id)).iter().for_each(|(task, _)| task.abort());
            }
            let Ok((socket, address)) = accepted else {
                // Most likely there is no descriptor left.
                tokio::time::sleep(Duration::from_millis(100)).await;
                continue;
            };
            _ = socket.set_nodelay(true);
            let active = Arc::new(AtomicU64::new(started.elapsed().as_micros() as u64));
            let socket =
                Watched { socket, started, active: Arc::clone(&active), patience: 4 * limits.patience, stall: None };
            let acceptor = acceptor();
            let service = service.clone();
            // Each poll locks the token, so connections do not share one.
            let stop = stop.child_token();
            let task = tasks.spawn(async move {
                let Some(acceptor) = acceptor else {
                    let service = service(Peer { address, certificates: Arc::new([]) });
                    return converse(socket, service, limits, stop).await;
                };
                if let Ok(Ok(stream)) = tokio::time::timeout(limits.patience, acceptor.accept(socket)).await {
                    let certificates = stream.get_ref().1.peer_certificates().unwrap_or_default().into();
                    let service = service(Peer { address, certificates });
                    converse(stream, service, limits, stop).await;
                }
            });
            open.insert(task.id(), (task, active));
        }
        drop(self.socket);
        while tasks.join_next().await.is_some() {}
    }
}

async fn converse<S, B>(
    stream: impl AsyncRead + AsyncWrite + Unpin,
    service: S,
    limits: Limits,
    stop: CancellationToken,
) where
    S: Service<Request<Incoming>, Response = Response<B>, Error: Into<AnyError>>,
    B: Body<Error: Into<AnyError>> + 'static,
{
    let mut builder = hyper::server::conn::http1::Builder::new();
    builder.timer(TokioTimer::new()).header_read_timeout(limits.patience);
    let mut connection = pin!(builder.serve_connection(TokioIo::new(stream), service));
    // A client that breaks off is no fault of ours.
    if stop.run_until_cancelled(connection.as_mut()).await.is_none() {
        connection.as_mut().graceful_shutdown();
        _ = connection.await;
    }
}

/// A socket that tells when it last carried anything, and fails when its reader stops reading.
struct Watched {
    socket: TcpStream,
    started: Instant,
    /// In microseconds since `started`.
    active: Arc<AtomicU64>,
    patience: Duration,
    stall: Option<Pin<Box<Sleep>>>,
}

impl Watched {
    fn wrote(&mut self, context: &mut Context, outcome: Poll<io::Result<usize>>) -> Poll<io::Result<usize>> {
        if outcome.is_ready() {
            self.stall = None;
            self.active.store(self.started.elapsed().as_micros() as u64, Ordering::Relaxed);
            return outcome;
        }
        let stall = self.stall.get_or_insert_with(|| Box::pin(tokio::time::sleep(self.patience)));
        stall.as_mut().poll(context).map(|()| Err(io::ErrorKind::TimedOut.into()))
    }
}

impl AsyncRead for Watched {
    fn poll_read(mut self: Pin<&mut Self>, context: &mut Context, buffer: &mut ReadBuf) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_read(context, buffer)
    }
}

impl AsyncWrite for Watched {
    fn poll_write(mut self: Pin<&mut Self>, context: &mut Context, bytes: &[u8]) -> Poll<io::Result<usize>> {
        let outcome = Pin::new(&mut self.socket).poll_write(context, bytes);
        self.wrote(context, outcome)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context,
        slices: &[io::IoSlice],
    ) -> Poll<io::Result<usize>> {
        let outcome = Pin::new(&mut self.socket).poll_write_vectored(context, slices);
        self.wrote(context, outcome)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_shutdown(context)
    }
}
