//! Serves gdb's remote protocol.
//!
//! The [`server`] has threads of its own, and talks to gdb through the [`target`]. The guest's threads obey it through
//! the [`hooks`]. The two sides meet in [`control`].

mod breakpoints;
mod control;
mod files;
mod hooks;
mod registers;
mod server;
mod signals;
mod target;

use std::io;
use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::sync::{Arc, mpsc};

use plait_runtime::linux::Launch;

use control::Control;

/// An observer that holds the guest before its first instruction until gdb connects.
pub struct Debugger {
    control: Arc<Control>,
    address: SocketAddr,
}

impl Debugger {
    /// Listens on the loopback interface only. Port 0 is any that is free.
    pub fn listen(port: u16, launch: &mut Launch) -> io::Result<Debugger> {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, port))?;
        let address = listener.local_addr()?;
        let (sender, inputs) = mpsc::channel();
        let control = Arc::new(Control::new(sender));
        server::start(listener, control.clone(), inputs)?;
        launch.engine.monitors.push(control.breakpoints.clone());
        Ok(Debugger { control, address })
    }
}
