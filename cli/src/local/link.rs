//! A link between the local nodes that can be cut: a relay in front of each, through which the others reach it.
//!
//! A cut holds bytes back and closes nothing, as a dead line does, so the nodes have to notice it by themselves. The
//! coordinators are not behind it, which lets one dashboard go on showing every site.

use std::io;
use std::net::Ipv4Addr;
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::tcp::{ReadHalf, WriteHalf};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;

const BUFFER_BYTES: usize = 32 * 1024;
/// After a failure to accept, which is for want of file descriptors or the like.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

/// Its clones are the same link.
#[derive(Clone, Default)]
pub struct Link {
    is_cut: watch::Sender<bool>,
}

impl Link {
    pub fn is_cut(&self) -> bool {
        *self.is_cut.borrow()
    }

    pub fn set_cut(&self, is_cut: bool) {
        self.is_cut.send_replace(is_cut);
    }

    /// Starts a relay to a port on loopback, which lasts as long as this process. Returns the relay's own port.
    pub fn relay_to(&self, target_port: u16) -> io::Result<u16> {
        let listener = std::net::TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?;
        listener.set_nonblocking(true)?;
        let port = listener.local_addr()?.port();
        tokio::spawn(self.clone().relay(TcpListener::from_std(listener)?, target_port));
        Ok(port)
    }

    async fn relay(self, listener: TcpListener, target_port: u16) {
        loop {
            // Nodes dial again and again during a cut. Left in the kernel's queue, that takes no file descriptors.
            self.until_whole().await;
            match listener.accept().await {
                Ok((caller, _)) => drop(tokio::spawn(self.clone().carry(caller, target_port))),
                Err(_) => tokio::time::sleep(ACCEPT_PAUSE).await,
            }
        }
    }

    async fn carry(self, mut caller: TcpStream, target_port: u16) -> io::Result<()> {
        self.until_whole().await;
        let mut callee = TcpStream::connect((Ipv4Addr::LOCALHOST, target_port)).await?;
        caller.set_nodelay(true)?;
        callee.set_nodelay(true)?;

        let ((from_caller, to_caller), (from_callee, to_callee)) = (caller.split(), callee.split());
        tokio::try_join!(self.forward(from_caller, to_callee), self.forward(from_callee, to_caller))?;
        Ok(())
    }

    async fn forward(&self, mut from: ReadHalf<'_>, mut to: WriteHalf<'_>) -> io::Result<()> {
        let mut buffer = vec![0; BUFFER_BYTES];
        loop {
            let read = from.read(&mut buffer).await;
            // Not even the news that the other end has closed gets across.
            self.until_whole().await;
            match read? {
                0 => return to.shutdown().await,
                count => to.write_all(&buffer[..count]).await?,
            }
        }
    }

    async fn until_whole(&self) {
        self.is_cut.subscribe().wait_for(|is_cut| !is_cut).await.ok();
    }
}
