//! `examples/memory_trace.rs`.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;
use std::process::Command;

use iced_x86::{InstructionInfoFactory, Mnemonic, OpAccess, Register};
use plait_guest_tests::native_steps;

use crate::{EVERY_ENGINE, EVERY_WAY, Text, assert_same, forking_guests, guest, run_tool, symbol};

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Access {
    instruction: u64,
    address: u64,
    kind: String,
    bytes: u64,
}

/// Each access, with its process and thread.
fn trace(options: &str, command: &[&Path]) -> Vec<([u64; 2], Access)> {
    let text = String::from_utf8(run_tool("memory_trace", options, command)).unwrap();
    let hex = |word: &str| u64::from_str_radix(word.strip_prefix("0x").unwrap(), 16).unwrap();
    let parse = |line: &str| {
        let [pid, tid, instruction, kind, address, bytes] = line.split(' ').collect::<Vec<_>>()[..] else {
            panic!("{line}")
        };
        let access = Access {
            instruction: hex(instruction),
            address: hex(address),
            kind: kind.into(),
            bytes: bytes.parse().unwrap(),
        };
        ([pid, tid].map(|id| id.parse().unwrap()), access)
    };
    text.lines().map(parse).collect()
}

/// What the decoder says that an instruction accesses, given the real CPU's registers.
fn accesses_of(text: &Text, regs: &libc::user_regs_struct) -> Vec<Access> {
    let instruction = text.instruction(regs.rip);
    let access = |address, kind: &str, bytes| Access { instruction: regs.rip, address, kind: kind.into(), bytes };
    if instruction.mnemonic() == Mnemonic::Vpgatherdd {
        // The guest's indices, less those that its mask leaves out.
        return [0, -2, 7, 9, -8].map(|index| access(regs.rbp.wrapping_add_signed(32 + 4 * index), "R", 4)).into();
    }
    let general =
        [regs.rax, regs.rcx, regs.rdx, regs.rbx, regs.rsp, regs.rbp, regs.rsi, regs.rdi, regs.r8, regs.r9, regs.r10];
    let value = |register: Register, _, _| match register {
        Register::FS => Some(regs.fs_base),
        _ if register.is_gpr() => Some(general[register.number()]),
        _ => Some(0),
    };
    let mut factory = InstructionInfoFactory::new();
    let mut accesses = Vec::new();
    for memory in factory.info(&instruction).used_memory() {
        let kind = match memory.access() {
            OpAccess::Read | OpAccess::CondRead => "R",
            OpAccess::Write | OpAccess::CondWrite => "W",
            _ => "RW",
        };
        let size = if instruction.is_string_instruction() { instruction.memory_size() } else { memory.memory_size() };
        accesses.push(access(memory.virtual_address(0, value).unwrap(), kind, size.size() as u64));
    }
    // An instruction reads before it writes.
    accesses.sort_by(|one, other| one.kind.cmp(&other.kind));
    accesses
}

#[test]
fn it_has_the_real_cpus_accesses_in_order() {
    let (program, text) = (guest("accesses_come_in_every_form"), Text::of(&guest("accesses_come_in_every_form")));
    let mut command = vec![program.as_path()];
    command.extend(is_x86_feature_detected!("avx2").then_some(Path::new("gathers")));
    let steps = native_steps(Command::new(&program).args(&command[1..]));
    let expected: Vec<_> = steps.iter().flat_map(|regs| accesses_of(&text, regs)).collect();
    for options in EVERY_WAY {
        let found: Vec<_> = trace(options, &command).into_iter().map(|(_, access)| access).collect();
        // The first is to the stack that the program started with.
        assert_same(&found[1..], &expected[1..], options);
    }
}

#[test]
fn it_follows_threads_forks_and_another_program() {
    let [program, other] = forking_guests();
    let variables = [(&program, "in_main"), (&program, "in_thread"), (&program, "in_child"), (&other, "after_exec")];
    for options in EVERY_ENGINE {
        let trace = trace(options, &[&program, &other]);
        let writers = variables.map(|(file, name)| {
            let (variable, mut stores) = (symbol(file, name).start, BTreeMap::new());
            for (ids, _) in trace.iter().filter(|(_, it)| (it.address, &it.kind[..], it.bytes) == (variable, "W", 4)) {
                *stores.entry(*ids).or_insert(0) += 1;
            }
            assert_eq!(Vec::from_iter(stores.values().copied()), [5000], "{name} {options}");
            stores.into_keys().next().unwrap()
        });
        let distinct = |index: usize| BTreeSet::from(writers.map(|ids| ids[index])).len();
        assert_eq!((distinct(0), distinct(1), writers[0][0]), (3, 4, writers[1][0]), "{options}");
    }
}
