//! Carries packets between gdb and the [`Guest`].
//!
//! Its threads block every signal and have a table of descriptors to themselves, so the guest can neither see the socket
//! nor close it.

use std::collections::VecDeque;
use std::error::Error;
use std::fs::File;
use std::io::{self, BufWriter, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::os::fd::{AsRawFd, RawFd};
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, Sender};

use gdbstub::common::Signal;
use gdbstub::conn::Connection;
use gdbstub::stub::state_machine::GdbStubStateMachine as Stub;
use gdbstub::stub::{DisconnectReason, GdbStub};

use super::control::{Control, Input, Location, Phase, Reason};
use super::target::Guest;

const PACKET_BYTES: usize = 16 << 10;

/// Returns once the caller's descriptors are as they were before it made `listener`.
pub fn start(listener: TcpListener, control: Arc<Control>, inputs: Receiver<Input>) -> io::Result<()> {
    let (sender, readiness) = mpsc::channel();
    let descriptor = listener.as_raw_fd();
    std::thread::Builder::new().name("plait-gdb".into()).spawn(move || {
        let memory = withdraw(descriptor).and_then(|()| File::options().read(true).write(true).open("/proc/self/mem"));
        match memory {
            Ok(memory) => {
                let _ = sender.send(Ok(()));
                if let Err(error) = serve(listener, &control, memory, &inputs) {
                    log::warn!("lost gdb, so the guest runs on: {error}");
                }
                control.release();
            }
            Err(error) => _ = sender.send(Err(error)),
        }
    })?;
    readiness.recv().map_err(io::Error::other)??;
    // SAFETY: the listener now refers to the server's own copy.
    unsafe { libc::close(descriptor) };
    Ok(())
}

/// Takes this thread out of the guest's sight. It keeps only `socket`, and a terminal on stderr: a pipe would never end.
fn withdraw(socket: RawFd) -> io::Result<()> {
    // SAFETY: the kernel only reads the mask.
    unsafe { libc::syscall(libc::SYS_rt_sigprocmask, libc::SIG_SETMASK, &u64::MAX, 0, size_of::<u64>()) };
    // SAFETY: the call touches no memory.
    if unsafe { libc::unshare(libc::CLONE_FILES) } != 0 {
        return Err(io::Error::last_os_error());
    }
    let entries: Vec<_> = std::fs::read_dir("/proc/thread-self/fd")?.flatten().map(|entry| entry.file_name()).collect();
    let nothing = File::open("/dev/null")?;
    for open in entries.iter().filter_map(|name| name.to_str()?.parse().ok()).filter(|&open| open != socket) {
        // SAFETY: only this thread has the table, and nothing of its own is among these.
        unsafe {
            if open != libc::STDERR_FILENO || libc::isatty(open) == 0 {
                libc::dup2(nothing.as_raw_fd(), open);
            }
        }
    }
    Ok(())
}

struct Replies(BufWriter<TcpStream>);

impl Connection for Replies {
    type Error = io::Error;

    fn write(&mut self, byte: u8) -> io::Result<()> {
        self.0.write_all(&[byte])
    }

    fn flush(&mut self) -> io::Result<()> {
        self.0.flush()
    }
}

impl Drop for Replies {
    fn drop(&mut self) {
        let _ = self.0.flush().and(self.0.get_ref().shutdown(Shutdown::Both));
    }
}

fn forward(mut socket: TcpStream, inputs: Sender<Input>) {
    let mut buffer = [0; 4096];
    loop {
        match socket.read(&mut buffer) {
            Ok(length @ 1..) => _ = inputs.send(Input::Bytes(buffer[..length].into())),
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            _ => break,
        }
    }
    let _ = inputs.send(Input::Closed);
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
    std::thread::Builder::new().spawn(move || forward(reader, sender))?;
    let mut inferior = control.inferior();
    (inferior.phase, inferior.is_halted) = (Phase::Connected, true);
    drop(inferior);
    control.announce();

    let stub = GdbStub::builder(Replies(BufWriter::new(socket))).packet_buffer_size(PACKET_BYTES).build()?;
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
                unsafe { libc::kill(libc::getpid(), libc::SIGKILL) };
                return Ok(());
            }
            (Stub::Disconnected(_), ..) => return Ok(()),
            (mut stub, ..) => {
                // An acknowledgement is not flushed by itself.
                if let Stub::Running(stub) = &mut stub {
                    stub.borrow_conn().flush()?;
                }
                match inputs.recv()? {
                    Input::Bytes(more) => bytes.extend(more),
                    Input::Closed => return Err("it closed the connection".into()),
                    Input::Report => {}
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
        !inferior.is_halted || inferior.threads.values().all(|state| !matches!(state.location, Location::Engine))
    }));
    Some(reason)
}

fn interrupt(control: &Control) {
    let mut inferior = control.inferior();
    if let Some(&tid) = inferior.threads.keys().next() {
        control.halt(&mut inferior, Reason::SignalWithThread { tid, signal: Signal::SIGINT });
    }
}
