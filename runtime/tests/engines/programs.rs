//! Random programs full of guards, speculation, rotation and calls, of a kind that no translator would write.

use fastrand::Rng;
use plait_runtime::dispatcher::EngineKind;

use crate::bench::{Bench, Outcome, differences};

/// Some are in host registers on the JIT, some are not, and those from r32 on rotate and are stacked.
const VALUES: [&str; 12] = ["r1", "r2", "r3", "r4", "r9", "r24", "r32", "r33", "r34", "r35", "r39", "r40"];
const PREDICATES: [&str; 6] = ["p1", "p2", "p3", "p16", "p17", "p18"];
/// The last leads nowhere.
const POINTERS: [&str; 4] = ["r14", "r31", "r14", "r30"];

struct Writer {
    random: Rng,
    text: String,
    labels: usize,
}

impl Writer {
    fn pick(&mut self, choices: &[&'static str]) -> &'static str {
        choices[self.random.usize(..choices.len())]
    }

    fn label(&mut self) -> String {
        self.labels += 1;
        format!("l{}", self.labels)
    }

    fn line(&mut self, line: &str) {
        self.text += line;
        self.text += "\n";
    }

    fn maybe_guarded(&mut self, line: &str) {
        let guard = if self.random.u8(..3) == 0 { format!("({}) ", self.pick(&PREDICATES)) } else { String::new() };
        self.line(&format!("{guard}{line}"));
    }

    fn run(&mut self, most: usize, depth: u8) {
        for _ in 0..self.random.usize(1..=most) {
            if depth > 0 && self.random.u8(..6) == 0 { self.branch(depth - 1) } else { self.instruction() }
        }
    }

    fn branch(&mut self, depth: u8) {
        let (label, value, flags) = (self.label(), self.pick(&VALUES), self.random.u8(..3));
        let branch = match self.random.u8(..7) {
            0 | 1 => format!("chk.s {value}, {label}"),
            2 | 3 => format!("chk.a {value}, {label}"),
            4 => format!("br {label}"),
            5 => format!("br.l c{flags} -> {label}"),
            _ => format!("br.same.8 {value}, 0 -> {label}"),
        };
        self.maybe_guarded(&branch);
        self.run(4, depth);
        self.line(&format!("{label}:"));
    }

    fn instruction(&mut self) {
        let [to, from, other] = [(); 3].map(|()| self.pick(&VALUES));
        let [flags, older] = [(); 2].map(|()| format!("c{}", self.random.u8(..3)));
        let (first, second) = (self.pick(&PREDICATES[..2]), self.pick(&PREDICATES[2..]));
        let offset = self.random.u8(..24);
        let safe = format!("[{}+{offset}]", self.pick(&POINTERS[..2]));
        let risky = format!("[{}+{offset}]", self.pick(&POINTERS));
        let line = match self.random.u8(..24) {
            0 | 1 => format!("mov.64.s {to} = {risky}"),
            2 => format!("add.32.s {to}, {flags} = {from}, {risky}"),
            3 | 4 => format!("mov.64.a {to} = {safe}"),
            5 | 6 => format!("mov.64.sa {to} = {risky}"),
            7 | 8 => format!("mov.64.c {to} = {safe}"),
            9 | 10 => format!("mov.{} {safe} = {offset}", self.pick(&["8", "16", "32", "64"])),
            11 => format!("add.32{} {safe} = {safe}, 1", self.pick(&["", ".lock"])),
            12 if offset < 4 => format!("st8 {safe} = {from}"),
            12 if offset < 8 => "mf".into(),
            12 | 13 => format!("mov {to} = {offset}"),
            14 => format!("sub.64 {to}, {flags} = {from}, {other}"),
            15 => format!("adc.16 {to}, {flags} = {from}, {other}, {older}"),
            16 => format!("select.b.64 {to} = {from}, {other}, {older}"),
            17 => format!("set.s.64 {first} = {older}"),
            18 => format!("tnat.nz {first}, {second} = {from}"),
            19 | 20 => {
                let kind = self.pick(&["", ".unc", ".and", ".or", ".or.andcm"]);
                format!("cmp.ltu{kind} {first}, {second} = {from}, {other}")
            }
            21 => format!("vmov.128.s v{} = {risky}", self.pick(&["2", "32", "33"])),
            22 => format!("vlowest.i64.128 {to} = v{}", self.pick(&["2", "32", "33"])),
            _ => format!("xor {to} = {from}, {other}"),
        };
        self.maybe_guarded(&line);
    }

    fn repeat(&mut self) {
        let (label, trips, stages) = (self.label(), self.random.u8(..5), self.random.u8(..4));
        self.line(&format!("mov ar.lc = {trips}\nmov ar.ec = {stages}\n{label}:"));
        self.run(10, 1);
        let ending = match self.random.u8(..4) {
            0 => format!("br.cloop {label}"),
            1 => format!("br.ctop {label}"),
            2 => format!("br.ctop.64 ar.lc, ar.ec = ar.lc, ar.ec, rotate(r33-r35 c1-c2 p16-p17 v32-v33) -> {label}"),
            _ => format!("adds ar.lc = -1, ar.lc\ncmp.gt p5, p0 = ar.lc, 0\n(p5) br.wtop {label}"),
        };
        self.line(&ending);
    }
}

fn program(seed: u64) -> String {
    let mut writer = Writer { random: Rng::with_seed(seed), text: String::new(), labels: 0 };
    writer.line(".auto\nmain: alloc r29 = ar.pfs, 0, 8, 4, 8\nmov r30 = 0");
    for _ in 0..writer.random.u8(1..5) {
        match writer.random.u8(..5) {
            0 | 1 => writer.repeat(),
            2 => writer.maybe_guarded("br.call b0 = callee"),
            _ => writer.run(16, 2),
        }
    }
    // Only the static registers are compared, so the others go there.
    let others = ["r32", "r33", "r34", "r35", "r39", "r40", "p1", "p16", "p17"];
    for (number, other) in [5, 6, 7, 8, 10, 11, 12, 13, 15].into_iter().zip(others) {
        writer.line(&format!("mov.64 r{number} = {other}"));
    }
    writer.line("set.b.64 r25 = c0\nset.b.64 r26 = c1\nvlowest.i64.128 r27 = v33\nbr.ret b0");
    writer.line("callee: alloc r29 = ar.pfs, 4, 90, 0, 0");
    writer.run(6, 1);
    writer.line("br.ret b0");
    writer.text
}

#[test]
fn random_programs_agree() {
    let mut bench = Bench::new();
    let mut seen = [0; 6];
    for seed in crate::cases(1000) {
        let text = program(seed);
        let translation = bench.assemble(&text);
        let [jit, epic, strand] = EngineKind::ALL.map(|engine| Outcome {
            flags: Vec::new(),
            vectors: Vec::new(),
            ..bench.run(engine, &translation, seed)
        });
        assert!(jit == epic && epic == strand, "seed {seed}:\n{text}\n{}", differences(&jit, &epic));
        let has_nat = jit.integers.contains(&None);
        let events = [
            jit.fault.is_some(),
            jit.fault.is_none(),
            has_nat,
            jit.nat_recoveries > 0,
            jit.alat_misses > 0,
            jit.spills > 0,
        ];
        seen.iter_mut().zip(events).for_each(|(count, happened)| *count += u32::from(happened));
    }
    assert!(seen.iter().all(|&count| count > 10), "{seen:?}");
}
