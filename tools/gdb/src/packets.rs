//! The framing of the remote protocol, for the packets that `gdbstub` does not know.

use std::io::{self, BufRead, Read, Write};
use std::net::{Shutdown, TcpStream};

use gdbstub::conn::Connection;

pub const PACKET_BYTES: usize = 16 << 10;
/// `#` and two digits of a checksum.
const TRAILER_BYTES: usize = 3;
const ESCAPE: u8 = b'}';
const ESCAPED_BIT: u8 = 0x20;

/// A whole packet, or a byte that lies between packets. One that is too long is cut short, for `gdbstub` to refuse.
pub fn read(socket: &mut impl BufRead) -> io::Result<Vec<u8>> {
    let mut packet = vec![0];
    socket.read_exact(&mut packet)?;
    if packet == b"$" {
        socket.take(PACKET_BYTES as u64).read_until(b'#', &mut packet)?;
        let mut checksum = [0; 2];
        socket.read_exact(&mut checksum)?;
        packet.extend(checksum);
    }
    Ok(packet)
}

pub fn frame(body: &[u8]) -> Vec<u8> {
    let checksum = body.iter().fold(0u8, |sum, byte| sum.wrapping_add(*byte));
    [b"$", body, format!("#{checksum:02x}").as_bytes()].concat()
}

/// None unless it is a packet with the right checksum.
pub fn body(packet: &[u8]) -> Option<&[u8]> {
    packet.get(1..packet.len().checked_sub(TRAILER_BYTES)?).filter(|body| frame(body).eq_ignore_ascii_case(packet))
}

pub fn escape(bytes: &[u8]) -> Vec<u8> {
    let escaped = |&byte: &u8| if b"#$*}".contains(&byte) { vec![ESCAPE, byte ^ ESCAPED_BIT] } else { vec![byte] };
    bytes.iter().flat_map(escaped).collect()
}

pub fn unescape(bytes: &[u8]) -> Vec<u8> {
    let mut bytes = bytes.iter().copied();
    let next =
        || bytes.next().and_then(|byte| if byte == ESCAPE { Some(bytes.next()? ^ ESCAPED_BIT) } else { Some(byte) });
    std::iter::from_fn(next).collect()
}

pub fn number(digits: &[u8]) -> Option<u64> {
    u64::from_str_radix(str::from_utf8(digits).ok()?, 16).ok()
}

/// The way to gdb.
pub struct Replies {
    socket: TcpStream,
    unsent: Vec<u8>,
    pub acknowledges: bool,
    /// What to add to the next reply of `gdbstub`'s.
    pub addition: Option<&'static [u8]>,
}

impl Replies {
    pub fn new(socket: TcpStream) -> Replies {
        Replies { socket, unsent: Vec::new(), acknowledges: true, addition: None }
    }

    /// Answers a packet that `gdbstub` has not seen.
    pub fn send(&mut self, body: &[u8]) -> io::Result<()> {
        self.unsent.extend(self.acknowledges.then_some(b'+'));
        self.unsent.extend(frame(body));
        self.flush()
    }
}

impl Connection for Replies {
    type Error = io::Error;

    fn write(&mut self, byte: u8) -> io::Result<()> {
        self.unsent.push(byte);
        Ok(())
    }

    fn flush(&mut self) -> io::Result<()> {
        let mut bytes = std::mem::take(&mut self.unsent);
        if let Some(addition) = self.addition.take()
            && let Some(start) = bytes.iter().position(|&byte| byte == b'$')
            && let Some(body) = body(&bytes[start..])
        {
            bytes = [&bytes[..start], &frame(&[body, addition].concat())].concat();
        }
        Write::write_all(&mut self.socket, &bytes)
    }
}

impl Drop for Replies {
    fn drop(&mut self) {
        if let Err(error) = self.flush().and(self.socket.shutdown(Shutdown::Both)) {
            log::debug!("gdb has gone first: {error}");
        }
    }
}
