//! An input that listens for syslog messages. Their RFC 3164 or RFC 5424 header stays on them, for the parser.

use std::fs;
use std::io::{self, Read};
use std::net::{TcpListener, TcpStream, UdpSocket};
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::os::unix::net::UnixDatagram;
use std::path::Path;
use std::time::Duration;

use socket2::{SockRef, Socket};

use super::framing::{Frames, Framing};
use super::receiver::{Arrived, Receiver, wait_for};
use crate::base::quantity::counted;
use crate::base::time::Timestamp;
use crate::config::plan::Listen;
use crate::format::access_log::MAX_LINE;
use crate::sys::clock::{self, Moment};
use crate::sys::error::{Doing, Result};

/// Further senders wait until one of these has gone.
const MOST_CONNECTIONS: usize = 512;
/// How much is taken before it is written.
const BATCH: usize = 1 << 20;
/// The kernel gives no more than `net.core.rmem_max`.
const RECEIVE_BUFFER: usize = 16 << 20;
const DROP_CHECK_INTERVAL: Duration = Duration::from_secs(1);

pub fn open(listen: &Listen) -> Result<Box<dyn Receiver>> {
    let receiver: io::Result<Box<dyn Receiver>> = match listen {
        Listen::Tcp(address) => TcpListener::bind(address).and_then(Streams::boxed),
        Listen::Udp(address) => UdpSocket::bind(address).and_then(|socket| {
            let drops = Drops::of(&socket)?;
            Datagrams::boxed(socket.into(), Some(drops))
        }),
        Listen::Socket(path) => bind_path(path).and_then(|socket| Datagrams::boxed(OwnedFd::from(socket).into(), None)),
    };
    receiver.doing("listen on", listen)
}

/// Takes the place of a socket that nothing listens on. Anyone may write to it, so its folder says who can reach it.
fn bind_path(path: &Path) -> io::Result<UnixDatagram> {
    let is_socket = fs::symlink_metadata(path).is_ok_and(|metadata| metadata.file_type().is_socket());
    if is_socket
        && UnixDatagram::unbound()?.connect(path).is_err_and(|error| error.kind() == io::ErrorKind::ConnectionRefused)
    {
        fs::remove_file(path)?;
    }
    let socket = UnixDatagram::bind(path)?;
    fs::set_permissions(path, fs::Permissions::from_mode(0o666))?;
    Ok(socket)
}

fn is_passing(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::WouldBlock | io::ErrorKind::Interrupted)
}

/// The kernel's count of the datagrams that a UDP socket had no room for.
struct Drops {
    table: &'static str,
    inode: String,
    count: u64,
    checked: Moment,
    checked_at: Timestamp,
}

impl Drops {
    fn of(socket: &UdpSocket) -> io::Result<Drops> {
        let table = if socket.local_addr()?.is_ipv4() { "/proc/self/net/udp" } else { "/proc/self/net/udp6" };
        let inode = rustix::fs::fstat(socket)?.st_ino.to_string();
        let drops = Drops { table, inode, count: 0, checked: Moment::now(), checked_at: clock::now() };
        drops.read().map_err(|error| io::Error::other(format!("{table} must show what the kernel drops: {error}")))?;
        Ok(drops)
    }

    /// There is no count if the table changed while it was read, and this socket's row was passed over.
    fn read(&self) -> io::Result<Option<u64>> {
        const INODE_COLUMN: usize = 9;
        let table = fs::read_to_string(self.table)?;
        let row = table.lines().find(|row| row.split_whitespace().nth(INODE_COLUMN) == Some(self.inode.as_str()));
        row.and_then(|row| row.split_whitespace().last()).map(str::parse).transpose().map_err(io::Error::other)
    }

    fn check(&mut self, arrived: &mut Arrived) {
        let now = clock::now();
        self.checked = Moment::now();
        let Ok(Some(count)) = self.read() else { return };
        if count != self.count {
            let dropped = count.saturating_sub(self.count);
            let cause =
                format!("the kernel dropped {}; raise net.core.rmem_max, or use TCP", counted(dropped, "message"));
            arrived.losses.push((cause, self.checked_at));
        }
        self.count = count;
        self.checked_at = now;
    }
}

struct Datagrams {
    socket: Socket,
    buffer: Vec<u8>,
    /// A Unix socket drops nothing: its sender waits, or is told.
    drops: Option<Drops>,
}

impl Datagrams {
    fn boxed(socket: Socket, drops: Option<Drops>) -> io::Result<Box<dyn Receiver>> {
        socket.set_nonblocking(true)?;
        socket.set_recv_buffer_size(RECEIVE_BUFFER)?;
        Ok(Box::new(Datagrams { socket, buffer: vec![0; MAX_LINE + 1], drops }))
    }
}

impl Receiver for Datagrams {
    fn receive(&mut self, arrived: &mut Arrived) -> Result<bool> {
        let is_ready = wait_for([self.socket.as_fd()])?.contains(&true);
        let mut taken = 0;
        while taken < BATCH {
            match self.socket.read(&mut self.buffer) {
                Ok(length) => {
                    arrived.push(&self.buffer[..length]);
                    taken += length + 1;
                }
                Err(error) if is_passing(&error) => break,
                Err(error) => return Err(error).doing("receive", "a syslog message"),
            }
        }
        if let Some(drops) = self.drops.as_mut().filter(|drops| drops.checked.elapsed() >= DROP_CHECK_INTERVAL) {
            drops.check(arrived);
        }
        Ok(is_ready)
    }

    fn close(mut self: Box<Self>, arrived: &mut Arrived) {
        self.drops.iter_mut().for_each(|drops| drops.check(arrived));
    }
}

struct Connection {
    stream: TcpStream,
    frames: Frames,
    last_read: Timestamp,
    is_open: bool,
}

impl Connection {
    fn read(&mut self, buffer: &mut [u8], arrived: &mut Arrived) {
        match self.stream.read(buffer) {
            Ok(0) => {
                self.frames.end(|message| arrived.push(message));
                self.close(arrived);
            }
            Ok(length) => {
                self.frames.add(&buffer[..length], |message| arrived.push(message));
                self.last_read = clock::now();
            }
            Err(error) if is_passing(&error) => {}
            Err(_) => self.close(arrived),
        }
    }

    fn close(&mut self, arrived: &mut Arrived) {
        self.is_open = false;
        if self.frames.is_inside_message() {
            arrived.losses.push(("a connection ended in the middle of a message".to_owned(), self.last_read));
        }
    }
}

struct Streams {
    listener: TcpListener,
    connections: Vec<Connection>,
    buffer: Vec<u8>,
}

impl Streams {
    fn boxed(listener: TcpListener) -> io::Result<Box<dyn Receiver>> {
        listener.set_nonblocking(true)?;
        Ok(Box::new(Streams { listener, connections: Vec::new(), buffer: vec![0; 64 << 10] }))
    }

    fn accept(&mut self) -> io::Result<()> {
        let (stream, _) = self.listener.accept()?;
        stream.set_nonblocking(true)?;
        // A sender that has vanished would otherwise keep its place for ever.
        SockRef::from(&stream).set_keepalive(true)?;
        let frames = Frames::new(Framing::Syslog);
        self.connections.push(Connection { stream, frames, last_read: clock::now(), is_open: true });
        Ok(())
    }
}

impl Receiver for Streams {
    fn receive(&mut self, arrived: &mut Arrived) -> Result<bool> {
        let listener = (self.connections.len() < MOST_CONNECTIONS).then(|| self.listener.as_fd());
        let ready = wait_for(self.connections.iter().map(|connection| connection.stream.as_fd()).chain(listener))?;
        let has_caller = ready.get(self.connections.len()) == Some(&true);
        for (connection, _) in self.connections.iter_mut().zip(&ready).filter(|(_, is_ready)| **is_ready) {
            connection.read(&mut self.buffer, arrived);
        }
        self.connections.retain(|connection| connection.is_open);
        if has_caller && self.accept().is_err_and(|error| !is_passing(&error)) {
            // The process has no file to spare. The sender waits in the kernel's queue, and loses nothing.
            clock::sleep(Duration::from_millis(100));
        }
        Ok(ready.contains(&true))
    }

    fn close(mut self: Box<Self>, arrived: &mut Arrived) {
        self.connections.iter_mut().for_each(|connection| connection.close(arrived));
    }
}
