//! Answers the requests that a guest makes through the macros of `valgrind.h`, `callgrind.h` and `cachegrind.h`.
//!
//! A request is four rotations that change nothing, and then `xchg rbx, rbx`. RAX points at its code and arguments, and RDX
//! holds the answer, which stays as it is if the code is not known.

use std::sync::Arc;

use plait_runtime::call_graph::{CallGraph, Request};
use plait_runtime::memory::access;
use plait_tool::{Cpu, Needs, Reg};

use super::Tool;

/// `rol rdi, 3`, and then by 13, 61 and 51.
const PREAMBLE: &[u8] = b"\x48\xc1\xc7\x03\x48\xc1\xc7\x0d\x48\xc1\xc7\x3d\x48\xc1\xc7\x33";
const EXCHANGE: &[u8] = b"\x48\x87\xdb";
const WORD: u8 = 8;
const LONGEST_LABEL: u64 = 1024;

const RUNNING_ON_VALGRIND: u64 = 0x1001;
/// Each tool's codes count up from its two letters.
const CALLGRIND: u64 = u32::from_be_bytes(*b"CT\0\0") as u64;
const CACHEGRIND: u64 = u32::from_be_bytes(*b"CG\0\0") as u64;

pub struct ClientRequests {
    pub tool: Tool,
    pub call_graph: Arc<CallGraph>,
}

impl ClientRequests {
    fn request(&self, code: u64, argument: u64) -> Option<Request> {
        let first = if self.tool == Tool::Callgrind { CALLGRIND } else { CACHEGRIND };
        Some(match (self.tool, code.checked_sub(first)?) {
            (Tool::Callgrind, 0) => Request::Dump("Client Request".into()),
            (Tool::Callgrind, 1) => Request::Zero,
            (Tool::Callgrind, 2) => Request::ToggleCollection,
            (Tool::Callgrind, 3) => Request::Dump(format!("Client Request: {}", label_at(argument))),
            (Tool::Callgrind, 4) | (Tool::Cachegrind, 0) => Request::Instrument(true),
            (Tool::Callgrind, 5) | (Tool::Cachegrind, 1) => Request::Instrument(false),
            _ => return None,
        })
    }
}

impl plait_tool::Tool for ClientRequests {
    fn needs(&self) -> Needs {
        Needs::CALLS
    }

    fn wants_call(&self, address: u64, bytes: &[u8]) -> bool {
        let mut code = [0; PREAMBLE.len() + EXCHANGE.len()];
        PREAMBLE.starts_with(bytes)
            && access::read(address, &mut code).is_ok()
            && code.strip_prefix(PREAMBLE) == Some(EXCHANGE)
    }

    fn call(&self, cpu: &mut Cpu) {
        let word = |offset: u8| access::load(cpu.regs[Reg::RAX].wrapping_add(offset.into()), WORD).unwrap_or(0);
        let (code, argument) = (word(0), word(WORD));
        if code == RUNNING_ON_VALGRIND {
            cpu.regs[Reg::RDX] = 1;
        } else if let Some(request) = self.request(code, argument) {
            self.call_graph.answer(request, cpu);
            cpu.regs[Reg::RDX] = 0;
        }
        // Valgrind counts the whole request as one instruction, and so only the last runs.
        cpu.regs.rip += PREAMBLE.len() as u64;
    }
}

fn label_at(address: u64) -> String {
    let bytes = (0..LONGEST_LABEL).map_while(|offset| access::load(address.wrapping_add(offset), 1).ok());
    String::from_utf8_lossy(&bytes.map(|byte| byte as u8).take_while(|&byte| byte != 0).collect::<Vec<_>>())
        .into_owned()
}
