//! Answers the packets that `gdbstub` does not know.

use std::io;

use gdbstub::common::{Signal, Tid};
use plait_runtime::linux::SignalInfo;

use super::control::{Control, Inferior};
use super::lldb;
use super::packets::{self, Replies, number};
use super::signals::{self, SignalSet};

const FEATURES: &[u8] = b";qXfer:siginfo:read+;qXfer:siginfo:write+;QPassSignals+;QProgramSignals+";

/// Is given what follows the packet's name. None is an error.
type Answer = fn(&[u8], &mut Inferior) -> Option<Vec<u8>>;

const ANSWERS: [(&[u8], Answer); 6] = [
    (b"qXfer:siginfo:read::", read_signal_information),
    (b"qXfer:siginfo:write::", write_signal_information),
    (b"QPassSignals:", |list, inferior| replace(&mut inferior.unreported_signals, list)),
    (b"QProgramSignals:", |list, inferior| replace(inferior.signals_on_detach.get_or_insert_default(), list)),
    (b"qProcessInfo", |rest, inferior| rest.is_empty().then(|| lldb::describe_process(inferior))),
    (b"qMemoryRegionInfo:", |address, _| lldb::describe_region(number(address)?)),
];

/// Has the first look at a packet, and gives what is left for `gdbstub`.
pub fn filter(packet: Vec<u8>, control: &Control, replies: &mut Replies) -> io::Result<Vec<u8>> {
    let Some(body) = packets::body(&packet) else { return Ok(packet) };
    if let Some((rest, answer)) = ANSWERS.iter().find_map(|(name, answer)| Some((body.strip_prefix(*name)?, answer))) {
        let reply = answer(rest, &mut control.inferior());
        replies.send(reply.as_deref().unwrap_or(b"E01"))?;
        return Ok(Vec::new());
    }
    match body {
        b"QStartNoAckMode" => replies.acknowledges = false,
        // `gdbstub` would continue only the thread that stopped last.
        b"c" => return Ok(packets::frame(b"vCont;c")),
        // LLDB waits to hear how the guest ended: by SIGKILL.
        b"k" => replies.send(b"X09")?,
        [b'H', b'g', thread @ ..] => {
            let id = thread.rsplit(|&byte| byte == b'.').next().and_then(number);
            control.inferior().selected = id.and_then(|id| Tid::new(id as usize));
        }
        _ if body.starts_with(b"qSupported") => replies.addition = Some(FEATURES),
        _ => {}
    }
    Ok(packet)
}

/// The number before `separator`, and what follows that.
fn split_number(text: &[u8], separator: u8) -> Option<(usize, &[u8])> {
    let end = text.iter().position(|&byte| byte == separator)?;
    Some((number(&text[..end])? as usize, &text[end + 1..]))
}

/// A thread that only stopped because another did has what gdbserver would have stopped it with.
fn signal_information(inferior: &mut Inferior) -> Option<&mut SignalInfo> {
    let id = inferior.selected.or(inferior.threads.keys().next().copied())?;
    Some(inferior.threads.get_mut(&id)?.stopped_by.get_or_insert(SignalInfo::new(libc::SIGSTOP, libc::SI_TKILL, 0)))
}

fn read_signal_information(arguments: &[u8], inferior: &mut Inferior) -> Option<Vec<u8>> {
    let (offset, most) = split_number(arguments, b',')?;
    let words = signal_information(inferior)?.0.map(u64::to_le_bytes);
    let rest = words.as_flattened().get(offset..)?;
    let length = rest.len().min(number(most)? as usize);
    Some([if length == rest.len() { b"l" } else { b"m" }, &packets::escape(&rest[..length])[..]].concat())
}

fn write_signal_information(arguments: &[u8], inferior: &mut Inferior) -> Option<Vec<u8>> {
    let (offset, escaped) = split_number(arguments, b':')?;
    let bytes = packets::unescape(escaped);
    let information = signal_information(inferior)?;
    let mut words = information.0.map(u64::to_le_bytes);
    words.as_flattened_mut().get_mut(offset..)?.get_mut(..bytes.len())?.copy_from_slice(&bytes);
    information.0 = words.map(u64::from_le_bytes);
    Some(format!("{:x}", bytes.len()).into())
}

fn replace(set: &mut SignalSet, list: &[u8]) -> Option<Vec<u8>> {
    let members = list.split(|&byte| byte == b';').filter_map(|digits| u8::try_from(number(digits)?).ok());
    *set = members.filter_map(|member| signals::from_gdb(Signal(member))).collect();
    Some(b"OK".into())
}
