//! Writes a divergence up so that it can be read without the program at hand.

use std::fmt::{self, Display, Formatter};

use plait_frontend::ir::flag;
use plait_runtime::dispatcher::{RegionExit, RegionInfo, StopReason, Tier};
use plait_runtime::linux::Process;
use plait_testing::hexadecimal;
use plait_translator::{Hints, bundle, strand};
use rustc_hash::FxHashSet;

use super::Shared;
use super::archive::ArchivedRegion;
use super::instructions::fetch;
use super::narrow::{Code, Evidence, Finding};
use super::pair::Mismatch;
use crate::mailbox::Halt;
use crate::state::{Field, State};
use crate::{Divergence, lock};

/// So many fit in a message to the supervisor.
const MAX_LETTERS: usize = 200_000;
const MAX_TRAIL_SHOWN: usize = 200;
const FLAG_NAMES: [(u64, &str); 7] = [
    (flag::CARRY, "CF"),
    (flag::PARITY, "PF"),
    (flag::ADJUST, "AF"),
    (flag::ZERO, "ZF"),
    (flag::SIGN, "SF"),
    (flag::DIRECTION, "DF"),
    (flag::OVERFLOW, "OF"),
];

pub struct Report<'a> {
    pub finding: &'a Finding,
    pub shared: &'a Shared,
    pub process: &'a Process,
    /// The thread's clock when the two sides last agreed.
    pub agreed: u64,
}

impl Report<'_> {
    pub fn divergence(&self) -> Divergence {
        let &Finding { address, evidence, .. } = self.finding;
        let place = lock(&self.shared.symbols).locate(address).to_string();
        Divergence {
            address,
            is_located: evidence.is_exact(),
            place,
            instruction: fetch(address).0.to_string(),
            report: self.to_string().chars().take(MAX_LETTERS).collect(),
        }
    }
}

impl Evidence {
    fn is_exact(self) -> bool {
        !matches!(self, Evidence::Region | Evidence::Stretch)
    }
}

impl Display for Report<'_> {
    fn fmt(&self, out: &mut Formatter) -> fmt::Result {
        let Finding { address, evidence, mismatch, code } = self.finding;
        let options = &self.shared.options;
        let place = lock(&self.shared.symbols).locate(*address);
        writeln!(out, "diverged from the real CPU {} {place}\n", if evidence.is_exact() { "at" } else { "after" })?;
        writeln!(out, "  {}\n\n{}", listed(*address), explanation(*evidence))?;
        write!(out, "Program {:?}, engine {}, ", self.process.executable, options.kind.name())?;
        writeln!(out, "machine {}.", options.machine.name.escape_debug())?;
        if self.shared.settings.counts_instructions {
            writeln!(out, "The last comparison that agreed was after {} instructions of this thread.", self.agreed)?;
        }
        writeln!(out)?;
        states(mismatch, out)?;
        match code {
            Some(Code::Archived(region)) => self.region(region, out),
            Some(Code::Other(region, trail)) => self.trail(region, trail, out),
            None => Ok(()),
        }
    }
}

fn explanation(evidence: Evidence) -> &'static str {
    match evidence {
        Evidence::Alone => "It goes wrong even when it is translated by itself. The states are those just after it.",
        Evidence::Prefix => {
            "It is right by itself. Its region is right if cut short before it, and wrong if cut short after it.\n\
             The states are those just after it."
        }
        Evidence::LastWriter => {
            "It is right by itself, and so is its region if cut short. It is the first instruction of this pass through\n\
             the region whose result differs at the end. The states are those at the end of the pass."
        }
        Evidence::HostCode => {
            "It is right by itself. The host code that ran is right at the last exact point before it, and wrong at the next.\n\
             The states are those at that point."
        }
        Evidence::Region => {
            "The region that was entered here goes wrong, but not when it is run a pass at a time.\n\
             The states are those at its exit."
        }
        Evidence::Stretch => {
            "The two sides last agreed here. Running the same regions again, one by one, did not show where they part.\n\
             The states are those at the next comparison."
        }
    }
}

fn listed(address: u64) -> String {
    let (instruction, bytes) = fetch(address);
    let bytes: Vec<_> = bytes.iter().map(|byte| format!("{byte:02x}")).collect();
    format!("{address:#x}  {:<24} {instruction}", bytes.join(" "))
}

fn row(out: &mut Formatter, differs: bool, name: impl Display, [native, translated]: [String; 2]) -> fmt::Result {
    const WIDTH: usize = 36;
    let mark = if differs { '*' } else { ' ' };
    let name = name.to_string();
    match native.len() {
        ..=WIDTH => writeln!(out, "{mark} {name:<17} {native:<WIDTH$} {translated}"),
        _ if differs => writeln!(out, "{mark} {name:<17} {native}  real CPU\n{:<19} {translated}  plait", ""),
        _ => writeln!(out, "{mark} {name:<17} {native}  both"),
    }
}

fn states(mismatch: &Mismatch, out: &mut Formatter) -> fmt::Result {
    let Mismatch { native, translated, fields, words, undefined, .. } = mismatch;
    row(out, false, "", ["real CPU".into(), "plait".into()])?;
    if mismatch.stops_differ || mismatch.exit_kind != RegionExit::Exit {
        row(out, mismatch.stops_differ, "stopped by", [halt(mismatch.halt), exit_kind(mismatch.exit_kind)])?;
    }
    let is_optional =
        |field| matches!(field, Field::X87(_) | Field::Vector(_)) || Field::of_avx512().any(|it| it == field);
    let is_zero = |field| [native, translated].iter().all(|state| state.value(field) == [0; 64]);
    for field in Field::all().chain(Field::of_avx512()).filter(|&field| !is_optional(field) || !is_zero(field)) {
        row(out, fields.contains(&field), field, [native, translated].map(|state| value(state, field, *undefined)))?;
    }
    for word in words {
        let values = [word.native, word.translated].map(|value| format!("{value:016x}"));
        row(out, true, format_args!("[{:#x}]", word.address), values)?;
    }
    writeln!(out, "\n* marks a difference. Undefined flags, and vector and x87 registers that are zero, are left out.")
}

fn value(state: &State, field: Field, undefined: u64) -> String {
    if field != Field::Flags {
        return hexadecimal(&state.value(field)[..field.bytes()]);
    }
    let flags = state.rflags & !undefined;
    let names = FLAG_NAMES.iter().filter(|(bit, _)| flags & bit != 0);
    names.fold(format!("{flags:08x}"), |text, (_, name)| format!("{text} {name}"))
}

fn halt(halt: Halt) -> String {
    match halt {
        Halt::Arrived => "nothing".into(),
        Halt::Syscall => "a system call".into(),
        Halt::Signal { signal, address, .. } => format!("signal {signal} at {address:#x}"),
        Halt::TimedOut => "running out of time".into(),
    }
}

fn exit_kind(exit_kind: RegionExit) -> String {
    match exit_kind {
        RegionExit::Stop(StopReason::Fault(fault)) => format!("signal {} at {:#x}", fault.signal, fault.address),
        RegionExit::Stop(StopReason::Event { event, .. }) => event.name().replace('_', " "),
        _ => "nothing".into(),
    }
}

impl Report<'_> {
    fn instructions(&self, tier: Tier, head: u64, addresses: &[u64], out: &mut Formatter) -> fmt::Result {
        let kind = if tier == Tier::Hot { "Optimised region" } else { "Cold block" };
        writeln!(out, "\n{kind} at {}\n", lock(&self.shared.symbols).function(head))?;
        let mark = |address: u64| if address == self.finding.address { '>' } else { ' ' };
        addresses.iter().try_for_each(|&address| writeln!(out, "{} {}", mark(address), listed(address)))
    }

    /// For a region of which only the host code is at hand.
    fn trail(&self, region: &RegionInfo, trail: &[u64], out: &mut Formatter) -> fmt::Result {
        let mut seen = FxHashSet::default();
        let addresses: Vec<_> = trail.iter().copied().filter(|it| seen.insert(*it)).take(MAX_TRAIL_SHOWN).collect();
        self.instructions(region.tier, trail.first().copied().unwrap_or_default(), &addresses, out)?;
        if region.is_cached {
            writeln!(out, "\nIts code came from the cache on disk. --no-disk-cache has it translated afresh.")?;
        }
        Ok(())
    }

    fn region(&self, region: &ArchivedRegion, out: &mut Formatter) -> fmt::Result {
        self.instructions(region.tier, region.entries().next().unwrap_or_default(), &region.addresses, out)?;
        // An engine that runs bundles is given no sync bits, so for its sake they are worked out now.
        let synchronized = region.hints.omit_sync_bits.then(|| {
            let hints = Hints { omit_sync_bits: false, ..region.hints.clone() };
            self.shared.translate(region.formed.clone(), region.tier, &hints, self.shared.options.techniques)
        });
        let translation = &region.translation;
        let machine = &self.shared.options.machine;
        writeln!(out, "\nStrands\n\n{}", strand::Listing(synchronized.as_ref().unwrap_or(translation)).on(machine))?;
        write!(out, "Bundles\n\n{}", bundle::Listing { translation, machine })
    }
}
