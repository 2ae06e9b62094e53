//! Serves gdb's remote protocol.
//!
//! The [`server`] has threads of its own, and talks to gdb through the [`target`]. The guest's threads obey it through
//! the [`driver`]. The two sides meet in [`control`], and [`calls`] keeps the guest's system calls from showing it.

mod breakpoints;
mod calls;
mod compat;
mod control;
mod driver;
mod extensions;
mod files;
mod lldb;
mod packets;
mod private_thread;
mod registers;
mod server;
mod signals;
mod target;

use std::io;
use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::sync::{Arc, mpsc};

#[allow(deprecated)]
pub use compat::*;
use control::Control;

/// A driver that holds the guest before its first instruction until gdb connects.
#[derive(Clone)]
pub struct Debugger {
    control: Arc<Control>,
    address: SocketAddr,
}

impl Debugger {
    /// Listens on the loopback interface only. Port 0 is any that is free.
    pub fn bind(port: u16) -> io::Result<Debugger> {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, port))?;
        let address = listener.local_addr()?;
        let (sender, inputs) = mpsc::channel();
        let control = Arc::new(Control::new(sender));
        server::start(listener, control.clone(), inputs)?;
        Ok(Debugger { control, address })
    }
}
