//! The portable meaning of each vector operation is what the host's instruction does: its results, flags and faults.
//!
//! `PLAIT_CASES` sets how many states each form of an operation is tried in.

mod forms;
mod states;

use std::collections::BTreeMap;

use fastrand::Rng;
use plait_frontend::features::Features;
use plait_frontend::ir::{Bank, Op, Opcode, Reg, Site, Size, VectorOp, flag};
use plait_frontend::state::Registers;
use plait_runtime::assists::{Level, Model};
use plait_runtime::cpu::Cpu;
use plait_runtime::dispatcher::{EngineKind, Options, Standalone};
use plait_runtime::host::{self, Thunk};
use plait_runtime::memory::access::Fault;
use plait_runtime::vector;
use plait_translator::machine::Machine;

use states::{Page, State};

const XMM0: Reg = Bank::Vector.reg(0);

fn handle_faults() {
    let model = Model::new(Level::default(), Vec::new()).unwrap();
    Standalone::new(&Options::new(EngineKind::Epic, Machine::named("itanium2").unwrap(), model)).unwrap();
}

/// The registers that an operation names, as text.
fn show(op: &Op, regs: &Registers) -> String {
    let show = |reg: Reg| match reg.is_vector() {
        true => {
            let vector = regs.wide_vector(reg);
            let words = vector.as_chunks().0.iter().rev().map(|&word| u32::from_le_bytes(word));
            format!("{reg} {}", words.map(|word| format!("{word:08x}")).collect::<Vec<_>>().join("_"))
        }
        false => format!("{reg} {:#x}", regs[reg]),
    };
    let named: std::collections::BTreeSet<_> = op.reads().chain(op.writes()).collect();
    let lines = named.into_iter().map(show).chain([format!("mxcsr {:#x}", regs.float.mxcsr)]);
    lines.map(|line| format!("\n    {line}")).collect()
}

/// Whether two estimates are as close as they must be, if each is within 1.5 × 2⁻¹² of the truth.
fn are_close(x: f32, y: f32) -> bool {
    // A reciprocal at the edge of the normal numbers may be flushed.
    let is_flushed = |x: f32, y: f32| x == 0.0 && y.abs() < 1.001 * f32::MIN_POSITIVE;
    x.is_normal() && (x - y).abs() <= x.abs() / 2048.0 || is_flushed(x, y) || is_flushed(y, x)
}

/// Takes over from the host those of its estimates that are close enough.
fn overlook_estimates(op: &Op, ours: &mut Registers, hosts: &Registers) {
    use VectorOp::*;
    let (Opcode::Vector(Rcpps | Rcpss | Rsqrtps | Rsqrtss), Some(dst)) = (op.opcode, op.dst.reg()) else { return };
    for (ours, hosts) in ours.vector_mut(dst).as_chunks_mut().0.iter_mut().zip(hosts.vector(dst).as_chunks().0) {
        if are_close(f32::from_le_bytes(*ours), f32::from_le_bytes(*hosts)) {
            *ours = *hosts;
        }
    }
}

/// What is compared of a fault. The dispatcher supplies the address of an instruction.
fn essence(outcome: Result<(), Fault>) -> Option<Fault> {
    outcome.err().map(|fault| if fault.signal == libc::SIGFPE { Fault { address: 0, ..fault } } else { fault })
}

/// How the meaning differs from the host, if it does.
fn difference(op: &Op, thunk: &Thunk, before: &State, page: &Page, cpu: &mut Cpu) -> Option<String> {
    let mut run = |run: &dyn Fn(&mut Cpu) -> Result<(), Fault>| {
        cpu.regs.clone_from(&before.regs);
        page.write(&before.memory);
        let fault = essence(run(cpu));
        let mut regs = cpu.regs.clone();
        regs[Reg::FLAGS] &= flag::STATUS;
        // Of the rest, `fxsave` rewrites parts that mean nothing.
        regs.float = before.regs.float.clone();
        regs.float.mxcsr = cpu.regs.float.mxcsr;
        (fault, State { regs, memory: page.read() })
    };
    let hosts = run(&|cpu| thunk.run(cpu));
    let mut ours = run(&|cpu| vector::perform(op, &mut cpu.regs));
    overlook_estimates(op, &mut ours.1.regs, &hosts.1.regs);
    let is_memory_fault = |fault: Option<Fault>| fault.is_some_and(|fault| fault.signal != libc::SIGFPE);
    let is_estimate =
        matches!(op.opcode, Opcode::Vector(VectorOp::Rcpps | VectorOp::Rcpss | VectorOp::Rsqrtps | VectorOp::Rsqrtss));
    let is_choice =
        plait_vector::varies_by_processor(op) && !is_estimate || is_memory_fault(ours.0) && is_memory_fault(hosts.0);
    (ours != hosts && !is_choice).then(|| {
        let states = [("before", &(None, before.clone())), ("host", &hosts), ("meaning", &ours)];
        let lines = states.map(|(name, (fault, state))| {
            let memory = if op.accesses_memory() { state.show_memory(&before.regs) } else { String::new() };
            format!("\n  {name} {fault:x?}{}{memory}", show(op, &state.regs))
        });
        format!("{op}{}", lines.concat())
    })
}

#[test]
fn every_row_means_what_the_host_does() {
    handle_faults();
    let cases = std::env::var("PLAIT_CASES").map_or(100, |cases| cases.parse().expect("PLAIT_CASES is a number"));
    let (mut random, page, mut cpu) = (Rng::with_seed(1), Page::map(), Cpu::new());
    let forms = forms::lifted(host::features(), &mut random);
    let mut failures = BTreeMap::new();
    let mut state = State::default();
    // A thunk leaves the host's mask of MXCSR's valid bits behind.
    Thunk::new(&Op::new(Opcode::Vector(VectorOp::Addps), Size::Low128).to(XMM0).a(XMM0).b(XMM0), &Site::new(0, 0))
        .run(&mut cpu)
        .unwrap();
    state.regs.float.mxcsr_mask = cpu.regs.float.mxcsr_mask;
    for op in &forms {
        let thunk = Thunk::new(op, &Site::new(0, 0));
        for case in 0..cases {
            // Most immediates are worth more than one state, but a thunk costs more than a state does.
            let varied = (case % 4 == 0).then(|| forms::with_any_immediate(op, &mut random)).flatten();
            let varied = varied.map(|op| (op, Thunk::new(&op, &Site::new(0, 0))));
            let (op, thunk) = varied.as_ref().map_or((op, &thunk), |(op, thunk)| (op, thunk));
            state.randomise(op, &mut random);
            if let Some(difference) = difference(op, thunk, &state, &page, &mut cpu) {
                failures.entry(op.opcode.to_string()).or_insert(difference);
                break;
            }
        }
    }
    assert!(failures.is_empty(), "{}", failures.into_values().collect::<Vec<_>>().join("\n"));

    let is_untried = |row: &&VectorOp| !forms.iter().any(|op| op.opcode == Opcode::Vector(**row));
    let untried: Vec<_> = VectorOp::ALL.iter().filter(is_untried).collect();
    if !untried.is_empty() {
        assert!(!host::features().includes(Features::MAX), "no instruction was found for {untried:?}");
        eprintln!("NOT CHECKED, since this host lacks them: {untried:?}");
    }
}
