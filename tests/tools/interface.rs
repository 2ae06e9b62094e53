//! Each kind of instrumentation shows what the real CPU does, on every engine.

use std::collections::BTreeMap;
use std::path::Path;
use std::process::Command;

use iced_x86::{FlowControl, Mnemonic, Register};
use plait_guest_tests::{Transcript, native_path, native_steps};

use crate::{EVERY_ENGINE, EVERY_WAY, Text, assert_same, guest, run_tool, tool};

/// It also changes its code, returns to the wrong place, and makes more records than the buffer holds.
const EVERY_FORM: &str = "accesses_come_in_every_form";

fn show(what: &str, options: &str, program: &Path) -> Vec<Vec<u64>> {
    let text = String::from_utf8(run_tool("test_tool", &format!("--show {what} {options}"), &[program])).unwrap();
    text.lines().map(|line| line.split(' ').map(|word| word.parse().unwrap()).collect()).collect()
}

/// Gives each instruction its clock.
fn numbered(path: &[u64]) -> Vec<Vec<u64>> {
    path.iter().zip(1..).map(|(&address, clock)| vec![clock, address]).collect()
}

/// The instructions that the guest completes. One that branches to itself comes each time, and a repeated one once.
fn completed_steps() -> Vec<libc::user_regs_struct> {
    let text = Text::of(&guest(EVERY_FORM));
    let mut steps = native_steps(&mut Command::new(guest(EVERY_FORM)));
    steps.dedup_by(|next, regs| next.rip == regs.rip && text.instruction(regs.rip).is_string_instruction());
    steps
}

fn full_path() -> Vec<u64> {
    completed_steps().iter().map(|regs| regs.rip).collect()
}

#[test]
fn each_instruction_makes_its_record_once() {
    let expected = numbered(&full_path());
    assert!(expected.len() > 10_000);
    for options in EVERY_WAY {
        assert_same(&show("records", options, &guest(EVERY_FORM)), &expected, options);
    }
}

#[test]
fn records_of_instructions_that_fault_are_taken_back() {
    let program = guest("faults_cut_blocks_short");
    // `rep lodsb` is lifted as a loop, so the elements before its fault keep their records.
    let text = Text::of(&program);
    let is_whole = |&address: &u64| text.instruction(address).mnemonic() != Mnemonic::Lodsb;
    let expected: Vec<u64> = native_path(&mut Command::new(&program)).into_iter().filter(is_whole).collect();
    for options in EVERY_WAY {
        let path: Vec<u64> = show("records", options, &program).iter().map(|line| line[1]).filter(is_whole).collect();
        assert_same(&path, &expected, options);
    }
}

#[test]
fn counters_are_exact() {
    let mut expected = BTreeMap::new();
    for address in full_path() {
        *expected.entry(address).or_insert(0) += 1;
    }
    for options in EVERY_WAY {
        let mut counts = BTreeMap::new();
        for line in show("counters", options, &guest(EVERY_FORM)) {
            *counts.entry(line[0]).or_insert(0) += line[1];
        }
        assert_same(&Vec::from_iter(counts), &Vec::from_iter(expected.clone()), options);
    }
}

#[test]
fn the_clock_stops_a_thread_at_exactly_its_deadline() {
    const PERIOD: usize = 397;
    let path = full_path();
    let expected: Vec<_> = (PERIOD..path.len()).step_by(PERIOD).map(|clock| vec![clock as u64, path[clock]]).collect();
    for options in EVERY_WAY {
        assert_same(&show("deadlines", options, &guest(EVERY_FORM)), &expected, options);
    }
}

#[test]
fn transfers_lead_where_the_real_cpu_goes() {
    let (path, text) = (full_path(), Text::of(&guest(EVERY_FORM)));
    let is_transfer = |address| {
        let instruction = text.instruction(address);
        instruction.flow_control() != FlowControl::Next && instruction.mnemonic() != Mnemonic::Syscall
    };
    let transfers = path.windows(2).zip(1..).filter(|(pair, _)| is_transfer(pair[0]));
    let expected: Vec<_> = transfers.map(|(pair, clock)| vec![clock, pair[1]]).collect();
    for options in EVERY_WAY {
        assert_same(&show("transfers", options, &guest(EVERY_FORM)), &expected, options);
    }
}

#[test]
fn calls_see_and_change_exact_state() {
    let (program, steps) = (guest(EVERY_FORM), completed_steps());
    let called = steps.iter().filter(|regs| regs.rip % 2 == 0).zip(0..);
    let expected: Vec<_> = called.map(|(regs, calls)| vec![regs.rip, regs.rbx, regs.rsp, calls]).collect();
    for options in EVERY_WAY {
        // The first two come before the guest has a stack of its own.
        assert_same(&show("calls", options, &program)[2..], &expected[2..], options);
    }
}

#[test]
fn data_is_what_is_loaded_and_stored() {
    let (program, text) = (guest(EVERY_FORM), Text::of(&guest(EVERY_FORM)));
    let steps = native_steps(&mut Command::new(&program));
    let mut expected = BTreeMap::new();
    for (pair, clock) in steps.windows(2).zip(1..) {
        let instruction = text.instruction(pair[0].rip);
        match instruction.mnemonic() {
            Mnemonic::Mov if instruction.op1_register() == Register::RBX => expected.insert(clock, pair[0].rbx),
            Mnemonic::Mov if instruction.memory_segment() == Register::FS => expected.insert(clock, pair[1].rdx),
            Mnemonic::Mov if instruction.immediate8() == 0x85 && instruction.memory_size().size() == 1 => {
                expected.insert(clock, 0x85)
            }
            Mnemonic::Movzx => expected.insert(clock, pair[1].rax),
            Mnemonic::Ret => expected.insert(clock, pair[1].rip),
            _ => None,
        };
    }
    for options in EVERY_WAY {
        let lines = show("data", options, &program).into_iter().filter(|line| expected.contains_key(&line[0]));
        let found: Vec<_> = lines.map(|line| (line[0], line[1])).collect();
        assert_same(&found, &Vec::from_iter(expected.clone()), options);
    }
}

#[test]
fn no_thread_waits_for_anothers_translation() {
    let program = guest("threads_go_on_while_one_translates");
    let native = Transcript::of(&mut Command::new(&program));
    for options in EVERY_ENGINE {
        let scratch = tempfile::tempdir().unwrap();
        let mut command = Command::new(tool("test_tool"));
        command.args(options.split_whitespace()).args(["--show=hold", "-o", "result", "--"]).arg(&program).arg("held");
        assert_eq!(Transcript::of(command.current_dir(&scratch)), native, "{options}");
        // The block was held until the guest said so, and the tool could not write to its own stack as the guest's.
        assert_eq!(std::fs::read_to_string(scratch.path().join("result")).unwrap(), "1 1\n", "{options}");
    }
}
