//! Checks that every encoding which the decoder knows for plait's extensions is lifted, and that the manual counts them.

use std::collections::BTreeMap;

use fastrand::Rng;
use iced_x86::{Code, Decoder, DecoderOptions, Encoder, Instruction, InstructionInfoFactory, Mnemonic};
use plait_frontend::features::{Features, extension_of};
use plait_frontend::ir::{Event, Op, Opcode, Region, Target};
use plait_frontend::lift::{LiftOptions, lift};

use super::encodings::{drawn, known};
use super::program::Generator;

const DRAWS: usize = 60;

/// Instructions of that encoding, as the decoder gives them, with registers and with memory.
fn examples(code: Code, generator: &mut Generator) -> Vec<Instruction> {
    let decoded = |instruction: Instruction| {
        let mut encoder = Encoder::new(64);
        encoder.encode(&instruction, 0x10).ok()?;
        Some(Decoder::with_ip(64, &encoder.take_buffer(), 0x10, DecoderOptions::NONE).decode())
    };
    (0..DRAWS).filter_map(|_| decoded(generator.instruction(code))).filter(|example| !example.is_invalid()).collect()
}

/// The event that the instruction always raises, if it does nothing else.
fn refusal(instruction: &Instruction, features: Features) -> Option<Event> {
    let mut region = Region::default();
    lift(instruction, &LiftOptions { features }, &mut region);
    let [Op { opcode: Opcode::Jump, exit: Some(exit), .. }] = region.ops[..] else { return None };
    let Target::Event(event) = region[exit].target else { return None };
    Some(event)
}

fn for_each_encoding(mut check: impl FnMut(Code, &Instruction)) {
    let mut rng = Rng::with_seed(1);
    let encodings = drawn(Features::MAX);
    let mut info = InstructionInfoFactory::new();
    let mut generator = Generator::new(&mut rng, &encodings, &mut info);
    generator.arena = super::Arena::ALL[0];
    for code in known(Features::MAX) {
        let examples = examples(code, &mut generator);
        assert!(!examples.is_empty(), "{code:?} was never encoded");
        for example in &examples {
            check(code, example);
        }
    }
}

#[test]
fn every_encoding_is_lifted() {
    for_each_encoding(|code, example| {
        let is_invalid = matches!(code.mnemonic(), Mnemonic::Ud0 | Mnemonic::Ud1 | Mnemonic::Ud2 | Mnemonic::Rsm);
        match refusal(example, Features::MAX) {
            Some(Event::NotLifted) => panic!("{code:?} is not lifted"),
            refusal => assert_eq!(refusal == Some(Event::InvalidOpcode), is_invalid, "{code:?}"),
        }
    });
}

#[test]
fn a_vector_operation_knows_the_width_of_its_memory_operand() {
    for_each_encoding(|code, example| {
        let mut region = Region::default();
        lift(example, &LiftOptions { features: Features::MAX }, &mut region);
        for op in region.ops.iter().filter(|op| op.accesses_memory() && !op.broadcast) {
            if let Opcode::Vector(operation) = op.opcode {
                assert_eq!(operation.memory_bytes(op.size), op.address.bytes, "{code:?}");
            }
        }
    });
}

#[test]
fn an_encoding_above_the_level_is_invalid_unless_older_processors_read_it_as_another() {
    use Mnemonic::{Endbr32, Endbr64, Lzcnt, Tzcnt};
    for_each_encoding(|code, example| {
        for level in [Features::BASELINE, Features::V2, Features::V3].into_iter().filter(|level| !level.admit(code)) {
            let has_older_reading = matches!(code.mnemonic(), Tzcnt | Lzcnt | Endbr32 | Endbr64);
            assert_eq!(refusal(example, level), (!has_older_reading).then_some(Event::InvalidOpcode), "{code:?}");
        }
    });
}

#[test]
fn the_manual_has_the_count_for_each_extension() {
    let mut counts = BTreeMap::new();
    for code in known(Features::MAX) {
        *counts.entry(extension_of(code)).or_insert(0) += 1;
    }
    counts.insert("All".into(), counts.values().sum());
    let manual =
        std::fs::read_to_string(concat!(env!("CARGO_MANIFEST_DIR"), "/../../docs/instruction-set.md")).unwrap();
    let rows = counts.iter().map(|(extension, count)| format!("| {extension} | {count} |"));
    let missing: Vec<String> = rows.filter(|row| !manual.contains(row)).collect();
    assert!(missing.is_empty(), "the manual lacks\n{}", missing.join("\n"));
}
