//! Carries packets between gdb and the [`Guest`].
//!
//! Its threads block every signal and have a table of descriptors to themselves, so the guest can neither see the socket
//! nor close it.

use std::collections::VecDeque;
use std::convert::Infallible;
use std::error::Error;
use std::fs::File;
use std::io::{self, BufReader};
use std::net::{TcpListener, TcpStream};
use std::os::fd::AsRawFd;
use std::sync::Arc;
use std::sync::mpsc::{Receiver, Sender};

use gdbstub::common::Signal;
use gdbstub::conn::Connection;
use gdbstub::stub::state_machine::GdbStubStateMachine as Stub;
use gdbstub::stub::{DisconnectReason, GdbStub};

use super::control::{Control, Input, Location, Phase, Reason};
use super::extensions;
use super::packets::{self, PACKET_BYTES, Replies};
use super::private_thread::{self, checked};
use super::target::Guest;

/// Returns once the caller's descriptors are as they were before it made `listener`.
pub fn start(listener: TcpListener, control: Arc<Control>, inputs: Receiver<Input>) -> io::Result<()> {
    let memory = File::options().read(true).write(true).open("/proc/self/mem")?;
    let descriptors = [listener.as_raw_fd(), memory.as_raw_fd()];
    private_thread::spawn("plait-gdb", descriptors.into(), move || {
        if let Err(error) = serve(listener, &control, memory, &inputs) {
            log::warn!("lost gdb, so the guest runs on: {error}");
        }
        control.release();
    })?;
    // SAFETY: their owners now refer to the server's own copies.
    descriptors.into_iter().try_for_each(|descriptor| checked(unsafe { libc::close(descriptor) }))
}

fn forward(socket: TcpStream, inputs: &Sender<Input>) -> Result<Infallible, Box<dyn Error>> {
    private_thread::block_signals()?;
    let mut socket = BufReader::new(socket);
    loop {
        inputs.send(Input::Packet(packets::read(&mut socket)?))?;
    }
}

fn serve(
    listener: TcpListener,
    control: &Control,
    memory: File,
    inputs: &Receiver<Input>,
) -> Result<(), Box<dyn Error>> {
    let mut guest = Guest::new(control, control.process.wait(), memory);
    let (socket, _) = listener.accept()?;
    drop(listener);
    socket.set_nodelay(true)?;
    let reader = socket.try_clone()?;
    let sender = control.inputs.clone();
    std::thread::Builder::new().spawn(move || {
        let Err(error) = forward(reader, &sender);
        log::debug!("no more from gdb: {error}");
        sender.send(Input::Closed)
    })?;
    let mut inferior = control.inferior();
    (inferior.phase, inferior.is_halted) = (Phase::Connected, true);
    drop(inferior);
    control.announce();

    let stub = GdbStub::builder(Replies::new(socket)).packet_buffer_size(PACKET_BYTES).build()?;
    let mut stub = stub.run_state_machine(&mut guest)?;
    let mut bytes = VecDeque::new();
    loop {
        let report = matches!(stub, Stub::Running(_)).then(|| next_report(control)).flatten();
        stub = match (stub, report, bytes.front()) {
            (Stub::Running(stub), Some(reason), _) => stub.report_stop(&mut guest, reason)?,
            (Stub::Running(stub), None, Some(_)) => stub.incoming_data(&mut guest, bytes.pop_front().unwrap_or(0))?,
            (Stub::Idle(stub), _, Some(_)) => stub.incoming_data(&mut guest, bytes.pop_front().unwrap_or(0))?,
            (Stub::CtrlCInterrupt(stub), ..) => {
                interrupt(control);
                stub.interrupt_handled(&mut guest, None::<Reason>)?
            }
            (Stub::Disconnected(stub), ..) if stub.get_reason() == DisconnectReason::Kill => {
                drop(stub);
                // SAFETY: the call touches no memory.
                return Ok(checked(unsafe { libc::kill(libc::getpid(), libc::SIGKILL) })?);
            }
            (Stub::Disconnected(_), ..) => return Ok(()),
            (mut stub, ..) => {
                // An acknowledgement is not flushed by itself.
                if let Stub::Running(stub) = &mut stub {
                    stub.borrow_conn().flush()?;
                }
                match (inputs.recv()?, &mut stub) {
                    (Input::Packet(packet), Stub::Idle(stub)) => {
                        bytes.extend(extensions::filter(packet, control, stub.borrow_conn())?)
                    }
                    (Input::Packet(packet), _) => bytes.extend(packet),
                    (Input::Closed, _) => return Err("it closed the connection".into()),
                    (Input::Report, _) => {}
                }
                stub
            }
        };
    }
}

/// A stop is reported only once no thread is running guest code.
fn next_report(control: &Control) -> Option<Reason> {
    let mut inferior = control.inferior();
    let reason = inferior.reports.pop_front()?;
    drop(control.wait_until(inferior, |inferior| {
        !inferior.is_halted || inferior.threads.values().all(|state| state.location != Location::Engine)
    }));
    Some(reason)
}

fn interrupt(control: &Control) {
    let mut inferior = control.inferior();
    if let Some(&tid) = inferior.threads.keys().next() {
        control.halt(&mut inferior, Reason::SignalWithThread { tid, signal: Signal::SIGINT });
    }
}
