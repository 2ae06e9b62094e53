//! Random regions mean the same after the hot route, on every engine and machine; and they stop meaning the same when a
//! sync bit, a token, a stop or a check is taken away.
//!
//! `PLAIT_CASES` sets how many regions each test tries.

mod generate;
mod ordered;
mod rig;

use std::ops::Range;

use plait_frontend::ir::{Access, Class, Op, Opcode, Size};
use plait_runtime::cpu::ExitReason;
use plait_runtime::dispatcher::EngineKind;
use plait_translator::machine::{BUILT_IN, Machine};
use plait_translator::{Counts, Hints, Technique, Techniques, Translation, Translator, bundle, strand, text};
use rig::Rig;

fn seeds(usual: u64) -> Range<u64> {
    0..std::env::var("PLAIT_CASES").map_or(usual, |cases| cases.parse().expect("PLAIT_CASES is a number"))
}

/// A random region in program order, and the same after the hot route.
fn translate(translator: &mut Translator, seed: u64, hints: &Hints) -> (Translation, Translation) {
    let mut sequential = Translation { code: generate::region(seed), ..Translation::default() };
    let mut optimised = sequential.clone();
    translator.pack(&mut sequential);
    translator.optimise(&mut optimised, hints);
    (sequential, optimised)
}

/// Some regions share their memory, some have only ever worked on zeroes, and some trust the value predictor.
fn hints(seed: u64) -> Hints {
    let mut hints = Hints { memory_is_shared: seed % 5 == 4, ..Hints::default() };
    if seed % 3 == 2 {
        generate::region(seed).sites.iter().for_each(|site| hints.samples.assume(site.address, 0));
    } else if seed % 6 == 1 {
        generate::region(seed).sites.iter().for_each(|site| hints.samples.assume_predictable(site.address));
    }
    hints
}

/// What happened over many runs on one engine.
#[derive(Clone, Copy, Debug, Default)]
struct Events {
    faults: u64,
    nat_recoveries: u64,
    alat_misses: u64,
    value_mispredictions: u64,
    width_replays: u64,
}

fn agree(machine: &Machine, seeds: Range<u64>, techniques: impl Fn(u64) -> Techniques) -> (Counts, [Events; 3]) {
    let (mut rig, mut counts, mut events) = (Rig::new(machine), Counts::default(), [Events::default(); 3]);
    let mut translator = Translator::new(machine.clone(), Techniques::NONE);
    for seed in seeds {
        if translator.techniques() != techniques(seed) {
            translator = Translator::new(machine.clone(), techniques(seed));
        }
        let hints = hints(seed);
        let (sequential, optimised) = translate(&mut translator, seed, &hints);
        assert_eq!(bundle::check(&sequential, machine), []);
        assert_eq!(bundle::check(&optimised, machine), []);
        assert_eq!(strand::verify(&optimised, machine, hints.memory_is_shared), []);
        counts += optimised.counts();
        for (engine, state) in
            EngineKind::ALL.into_iter().flat_map(|engine| (0..3).map(move |run| (engine, 3 * seed + run)))
        {
            let expected = rig.run(engine, &sequential, state, 0).unwrap();
            let found = rig.run(engine, &optimised, state, seed).unwrap();
            let listing = bundle::Listing { translation: &optimised, machine };
            assert!(
                found == expected,
                "seed {seed}, {engine:?}:\n{}\n{listing}\n{expected:x?}\n{found:x?}",
                sequential.code
            );
            let events = &mut events[engine as usize];
            events.faults += u64::from(matches!(found.left, ExitReason::Fault(_)));
            events.nat_recoveries += rig.cpu.failures.nat_recoveries;
            events.alat_misses += rig.cpu.failures.alat_misses;
            events.value_mispredictions += rig.cpu.failures.value_mispredictions;
            events.width_replays += rig.cpu.failures.width_replays;
        }
    }
    (counts, events)
}

fn itanium2() -> Machine {
    Machine::named("itanium2").unwrap()
}

#[test]
fn every_technique_fires_and_every_engine_recovers() {
    let (counts, events) = agree(&itanium2(), seeds(400), |_| Techniques::ALL);
    assert!(counts.by_name().all(|(_, count)| count > 0), "{counts:?}");
    for Events { faults, nat_recoveries, alat_misses, value_mispredictions, width_replays } in events {
        assert!(![faults, nat_recoveries, alat_misses, value_mispredictions, width_replays].contains(&0), "{events:?}");
    }
}

#[test]
fn every_machine_keeps_the_meaning() {
    for machine in BUILT_IN.iter().filter_map(|(name, _)| Machine::named(name)) {
        agree(&machine, seeds(100), |_| Techniques::default_for(&machine).unwrap());
    }
}

#[test]
fn any_choice_of_techniques_keeps_the_meaning() {
    let choice = |seed: u64| {
        let mut random = fastrand::Rng::with_seed(seed / 4);
        Technique::ALL.iter().copied().filter(|_| random.bool()).collect()
    };
    for name in ["itanium2", "host"] {
        agree(&Machine::named(name).unwrap(), seeds(150), choice);
    }
}

#[test]
fn a_machine_with_few_registers_keeps_the_meaning() {
    let mut machine = itanium2();
    let registers = &mut machine.registers;
    (registers.integer, registers.flags, registers.vector, registers.accumulator) = (46, 9, 40, 8);
    machine.alat_entries = 2;
    agree(&machine, seeds(150), |_| Techniques::ALL);
}

#[test]
fn code_for_the_host_is_left_as_it_came() {
    let mut translator = Translator::new(Machine::named("host").unwrap(), Techniques::NONE);
    for seed in seeds(50) {
        let (sequential, optimised) = translate(&mut translator, seed, &Hints::default());
        assert_eq!(optimised.code, sequential.code);
    }
}

#[test]
fn printed_bundles_assemble_again() {
    let mut translator = Translator::new(itanium2(), Techniques::ALL);
    for seed in seeds(100) {
        let (_, optimised) = translate(&mut translator, seed, &hints(seed));
        let listing = bundle::Listing { translation: &optimised, machine: translator.machine() }.to_string();
        let assembly = text::assemble(&listing, translator.machine());
        assert_eq!(assembly.map(|assembly| assembly.translation.bundles), Ok(optimised.bundles), "{listing}");
    }
}

/// How often taking something away was seen by a static check, and by running.
#[derive(Debug, Default)]
struct Catches {
    damaged: u32,
    rejected: u32,
    misbehaved: u32,
}

/// Damages one place in each of many regions. `damage` says whether there was anything there to take away.
fn catches(
    machine: &Machine,
    engine: EngineKind,
    damage: impl Fn(&mut Translation, usize) -> bool,
    rejects: impl Fn(&Translation) -> bool,
) -> Catches {
    let (mut rig, mut catches) = (Rig::new(machine), Catches::default());
    let techniques =
        if machine.retires_in_order() { Techniques::default_for(machine).unwrap() } else { Techniques::ALL };
    let mut translator = Translator::new(machine.clone(), techniques);
    for seed in seeds(100) {
        let (sequential, mut damaged) = translate(&mut translator, seed, &Hints::default());
        let mut places: Vec<usize> = damaged.code.traces[0].ops.clone().map(|op| op as usize).collect();
        fastrand::Rng::with_seed(seed).shuffle(&mut places);
        if !places.into_iter().any(|op| damage(&mut damaged, op)) {
            continue;
        }
        let misbehaves =
            (0..20).any(|state| rig.run(engine, &damaged, state, state) != rig.run(engine, &sequential, state, 0));
        catches.damaged += 1;
        catches.rejected += u32::from(rejects(&damaged));
        catches.misbehaved += u32::from(misbehaves);
        let listing = bundle::Listing { translation: &damaged, machine };
        assert!(rejects(&damaged) || !misbehaves, "seed {seed} passes its checker and misbehaves:\n{listing}");
    }
    catches
}

fn fails_verifier(translation: &Translation) -> bool {
    !strand::verify(translation, &itanium2(), false).is_empty()
}

#[test]
fn a_missing_source_bit_deadlocks_and_fails_the_verifier() {
    let damage = |translation: &mut Translation, op: usize| std::mem::take(&mut translation.strands.ops[op].frees) != 0;
    let catches = catches(&itanium2(), EngineKind::Strand, damage, fails_verifier);
    assert!(catches.rejected == catches.damaged && catches.misbehaved > catches.damaged / 2, "{catches:?}");
}

#[test]
fn a_missing_destination_bit_is_caught_where_it_is_needed() {
    let damage = |translation: &mut Translation, _| {
        translation.strands.ops.iter_mut().fold(false, |any, place| (std::mem::take(&mut place.claims) != 0) | any)
    };
    let catches = catches(&itanium2(), EngineKind::Strand, damage, fails_verifier);
    assert!(catches.misbehaved > 0, "{catches:?}");
}

#[test]
fn a_missing_token_is_caught() {
    let damage =
        |translation: &mut Translation, op: usize| !std::mem::take(&mut translation.strands.ops[op].waits).is_empty();
    let catches = catches(&itanium2(), EngineKind::Strand, damage, fails_verifier);
    assert!(catches.rejected == catches.damaged && catches.misbehaved > 0, "{catches:?}");
}

#[test]
fn a_missing_stop_is_caught() {
    let damage = |translation: &mut Translation, op: usize| {
        let last = translation.schedules[0].bundles.end as usize - 1;
        let bundle = translation.bundles[..last].iter_mut().find(|bundle| bundle.first as usize == op);
        bundle.is_some_and(|bundle| bundle.stops == 0b100 && std::mem::take(&mut bundle.stops) != 0)
    };
    let catches = catches(&itanium2(), EngineKind::Epic, damage, |translation| {
        !bundle::check(translation, &itanium2()).is_empty()
    });
    assert!(catches.misbehaved > 0, "{catches:?}");
}

#[test]
fn a_missing_check_is_caught() {
    let damage = |translation: &mut Translation, index: usize| {
        let op = &mut translation.code.ops[index];
        let is_check = op.class() == Class::Check || op.access == Access::Check;
        if is_check {
            *op = Op { site: op.site, ..Op::new(Opcode::SafePoint, Size::B64) };
        }
        is_check
    };
    let catches = catches(&itanium2(), EngineKind::Epic, damage, |translation| {
        !plait_translator::unchecked_loads(translation).is_empty()
    });
    assert!(catches.rejected > catches.damaged / 2 && catches.misbehaved > 0, "{catches:?}");
}
