//! Accepts a limited number of connections, and drops those that fall silent.

use std::{
    io,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll},
    time::Duration,
};

use futures_util::{Stream, stream};
use prometheus_client::metrics::counter::Counter;
use tokio::{
    io::{AsyncRead, AsyncWrite, ReadBuf},
    net::{TcpListener, TcpStream},
    sync::{OwnedSemaphorePermit, Semaphore},
    time::{Instant, Sleep, sleep},
};
use tonic::transport::server::{Connected, TcpConnectInfo};

/// A live peer answers pings, so only one that never began to speak HTTP/2 gets this far.
const SILENCE: Duration = Duration::from_secs(30);

pub(super) struct Connection {
    socket: TcpStream,
    deadline: Pin<Box<Sleep>>,
    _slot: OwnedSemaphorePermit,
}

pub(super) fn accept(
    listener: TcpListener,
    most: usize,
    refusals: Counter,
) -> impl Stream<Item = io::Result<Connection>> {
    stream::unfold((listener, Arc::new(Semaphore::new(most)), refusals), async |state| {
        let (listener, slots, refusals) = &state;
        loop {
            match listener.accept().await {
                Ok((socket, _)) => {
                    let Ok(slot) = Arc::clone(slots).try_acquire_owned() else {
                        refusals.inc();
                        continue;
                    };
                    // Without it, small messages are only slower.
                    let _ = socket.set_nodelay(true);
                    let connection =
                        Connection { socket, deadline: Box::pin(sleep(SILENCE)), _slot: slot };
                    return Some((Ok(connection), state));
                }
                Err(error) => {
                    tracing::warn!("cannot accept a connection: {error}");
                    sleep(Duration::from_secs(1)).await;
                }
            }
        }
    })
}

impl Connected for Connection {
    type ConnectInfo = TcpConnectInfo;

    fn connect_info(&self) -> TcpConnectInfo {
        self.socket.connect_info()
    }
}

impl AsyncRead for Connection {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        match Pin::new(&mut self.socket).poll_read(context, buffer) {
            Poll::Pending => {
                self.deadline.as_mut().poll(context).map(|()| Err(io::ErrorKind::TimedOut.into()))
            }
            read @ Poll::Ready(_) => {
                self.deadline.as_mut().reset(Instant::now() + SILENCE);
                read
            }
        }
    }
}

impl AsyncWrite for Connection {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.socket).poll_write(context, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_shutdown(context)
    }
}
