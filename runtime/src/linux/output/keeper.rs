//! A process that holds a stream for a guest's tools, so that the guest can neither see it nor close it.
//!
//! A writer connects to the keeper's abstract socket and sends a destination, a length and the contents. The
//! answer, an error number or 0, comes once they are written.

use std::ffi::OsStr;
use std::io::{self, Read, Write};
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd, RawFd};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::{SocketAddr, UnixListener, UnixStream};
use std::os::unix::process::parent_id;
use std::path::{Path, PathBuf};
use std::time::{SystemTime, UNIX_EPOCH};

use super::name;
use super::stream::{self, checked};
use crate::linux::signals::host;
use crate::linux::{Errno, kernel};

const PREFIX: &str = "@plait-keeper-";
/// How often a keeper looks whether its parent has ended, on a host that cannot tell it.
const LOOK_EVERY_MS: i32 = 50;

#[derive(Clone, Copy)]
enum Destination {
    Stream,
    Stderr,
}

/// Its path is the name of its socket, which ends `OWNER-TIME-DEVICE-INODE`, and then the path that its stream had.
pub struct Keeper<'a> {
    socket: &'a [u8],
    pub stream: &'a Path,
}

impl<'a> Keeper<'a> {
    /// Starts one that lasts as long as this process, and gives its path.
    pub fn start(descriptor: RawFd, stream: &Path) -> io::Result<PathBuf> {
        let time = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_nanos();
        let owner = std::process::id();
        let mut path = std::ffi::OsString::from(format!("{PREFIX}{owner}-{time}{}", identity(descriptor)?));
        let listener = UnixListener::bind_addr(&SocketAddr::from_abstract_name(path.as_bytes())?)?;
        let server = Server { descriptor, listener, owner, owners_end: descriptor_of_process(owner) };
        // Signals for the guest's process group are not for the keeper.
        let mask = host::mask();
        host::set_mask(u64::MAX);
        let started = server.start();
        host::set_mask(mask);
        path.push(stream);
        started.map(|()| path.into())
    }

    pub fn at(path: &'a Path) -> Option<Keeper<'a>> {
        let path = Some(path.as_os_str().as_bytes()).filter(|path| path.starts_with(PREFIX.as_bytes()))?;
        let (socket, stream) = path.split_at(path.iter().position(|&byte| byte == b'/')?);
        Some(Keeper { socket, stream: Path::new(OsStr::from_bytes(stream)) })
    }

    pub fn write(&self, contents: &[u8]) -> io::Result<()> {
        let error = match self.connect() {
            Ok(connection) => return Keeper::send(connection, Destination::Stream, contents),
            Err(error) => error,
        };
        // This process has outlived the owner, or changed its user or network. It may still have the stream itself.
        let is_the_stream = |own: &RawFd| identity(*own).is_ok_and(|it| self.socket.ends_with(it.as_bytes()));
        match name::descriptor(self.stream).filter(is_the_stream) {
            Some(own) => stream::write(own, contents),
            None if self.socket.starts_with(format!("{PREFIX}{}-", std::process::id()).as_bytes()) => {
                Err(io::Error::other(format!("the program has cut plait off from it: {error}")))
            }
            None => Err(error),
        }
    }

    /// Writes to the stderr that plait was started with.
    pub fn complain(&self, line: &str) -> io::Result<()> {
        Keeper::send(self.connect()?, Destination::Stderr, line.as_bytes())
    }

    fn connect(&self) -> io::Result<UnixStream> {
        let connection = UnixStream::connect_addr(&SocketAddr::from_abstract_name(self.socket)?)?;
        check_peer(&connection).map(|()| connection)
    }

    fn send(mut connection: UnixStream, destination: Destination, contents: &[u8]) -> io::Result<()> {
        connection.write_all([destination as u64, contents.len() as u64].map(u64::to_ne_bytes).as_flattened())?;
        connection.write_all(contents)?;
        match read_word(&connection)? {
            0 => Ok(()),
            errno => Err(io::Error::from_raw_os_error(errno as i32)),
        }
    }
}

struct Server {
    descriptor: RawFd,
    listener: UnixListener,
    owner: u32,
    /// Becomes readable when the owner has ended.
    owners_end: Option<OwnedFd>,
}

impl Server {
    /// Returns only in the owner.
    fn start(self) -> io::Result<()> {
        // The first process of a PID namespace would get an orphan back, as an ordinary child.
        let detaches = self.owners_end.is_some() && self.owner != 1;
        // SAFETY: this forks the only thread. With no exit signal, the child is hidden from an ordinary `wait`.
        let child = checked(unsafe { libc::syscall(libc::SYS_clone, 0usize, 0usize, 0usize, 0usize, 0usize) })?;
        if child == 0 {
            // SAFETY: there are no other threads, whose locks the child could find taken.
            let outcome = match if detaches { checked(unsafe { libc::fork() }) } else { Ok(0) } {
                Ok(0) => self.serve(),
                forked => forked.map(drop),
            };
            kernel::exit_process(errno_of(outcome));
        }
        let mut status = 0;
        if detaches {
            // SAFETY: the call writes only the status.
            checked(unsafe { libc::waitpid(child as libc::pid_t, &mut status, libc::__WALL) })?;
        }
        if status == 0 { Ok(()) } else { Err(io::Error::from_raw_os_error(libc::WEXITSTATUS(status))) }
    }

    fn serve(&self) -> io::Result<()> {
        let (listener, owners_end) = (self.listener.as_raw_fd(), self.owners_end.as_ref().map(OwnedFd::as_raw_fd));
        let awaited = [listener, owners_end.unwrap_or(-1)];
        close_all_but(&[self.descriptor, libc::STDERR_FILENO, awaited[0], awaited[1]]);
        while owners_end.is_some() || parent_id() == self.owner {
            let mut events = awaited.map(|fd| libc::pollfd { fd, events: libc::POLLIN, revents: 0 });
            // SAFETY: the kernel uses only the two entries.
            checked(unsafe { libc::poll(events.as_mut_ptr(), 2, owners_end.map_or(LOOK_EVERY_MS, |_| -1)) })?;
            if events[0].revents != 0 {
                // A writer that gets no answer knows that it has failed, and the others still need the keeper.
                let _ = self.answer(self.listener.accept()?.0);
            } else if events[1].revents != 0 {
                break;
            }
        }
        Ok(())
    }

    fn answer(&self, mut connection: UnixStream) -> io::Result<()> {
        check_peer(&connection)?;
        let is_for_stream = read_word(&connection)? == Destination::Stream as u64;
        let mut contents = vec![0; read_word(&connection)? as usize];
        connection.read_exact(&mut contents)?;
        let written = stream::write(if is_for_stream { self.descriptor } else { libc::STDERR_FILENO }, &contents);
        connection.write_all(&(errno_of(written) as u64).to_ne_bytes())
    }
}

fn identity(descriptor: RawFd) -> io::Result<String> {
    stream::status(descriptor).map(|file| format!("-{:x}-{:x}", file.st_dev, file.st_ino))
}

fn errno_of(outcome: io::Result<()>) -> i32 {
    outcome.map_or_else(|error| Errno::from(error).0, |()| 0)
}

fn read_word(mut connection: &UnixStream) -> io::Result<u64> {
    let mut word = [0; 8];
    connection.read_exact(&mut word).map(|()| u64::from_ne_bytes(word))
}

/// Kernels before 5.3 have none.
fn descriptor_of_process(id: u32) -> Option<OwnedFd> {
    // SAFETY: the call only opens a descriptor, which nothing else owns.
    unsafe { kernel::call(libc::SYS_pidfd_open, [id.into()]).ok().map(|it| OwnedFd::from_raw_fd(it as RawFd)) }
}

/// Any user can connect to an abstract socket, or bind one.
fn check_peer(connection: &UnixStream) -> io::Result<()> {
    let (mut peer, mut length) = (libc::ucred { pid: 0, uid: 0, gid: 0 }, size_of::<libc::ucred>() as libc::socklen_t);
    // SAFETY: the first call fills in at most `length` bytes of `peer`, and the second has no effects.
    let user = unsafe {
        let peer = (&raw mut peer).cast();
        checked(libc::getsockopt(connection.as_raw_fd(), libc::SOL_SOCKET, libc::SO_PEERCRED, peer, &mut length))?;
        libc::geteuid()
    };
    if peer.uid == user { Ok(()) } else { Err(io::Error::from_raw_os_error(libc::EACCES)) }
}

/// The guest's pipes must break when the guest closes them.
fn close_all_but(kept: &[RawFd]) {
    let open: Vec<RawFd> = match std::fs::read_dir("/proc/self/fd") {
        Ok(entries) => entries.flatten().filter_map(|entry| entry.file_name().to_str()?.parse().ok()).collect(),
        Err(_) => (0..libc::FD_SETSIZE as RawFd).collect(),
    };
    for descriptor in open.into_iter().filter(|descriptor| !kept.contains(descriptor)) {
        // SAFETY: the keeper never returns to the code that uses it. Whatever the result, it is closed.
        unsafe { libc::close(descriptor) };
    }
}
