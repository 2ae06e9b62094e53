//! Each pass marks what its paper says, on small loops.

use plait_frontend::ir::{Address, Condition, Exit, Opcode, Operand, Reg, Site, Size, Trace, TraceId};

use super::*;
use crate::Translator;

fn load(dst: Reg, base: Reg, displacement: i64) -> Op {
    Op::new(Opcode::Move, Size::B64).to(dst).b(Operand::Memory).at(Address::new(base, displacement, 8))
}

fn add(dst: Reg, source: impl Into<Operand>) -> Op {
    Op::new(Opcode::Add, Size::B64).to(dst).a(dst).b(source).flagless()
}

/// The labels of a loop of `body`, its back edge and its exit.
fn labels_of(body: &[Op], settings: &[(&str, &str)]) -> Vec<Label> {
    let mut translation = Translation::default();
    let code = &mut translation.code;
    code.add_site(Site::new(0x1000, 1));
    code.ops.extend(body);
    for (opcode, target) in
        [(Opcode::Branch(Condition::ALL[0]), Target::Trace(TraceId(0))), (Opcode::Jump, Target::Guest(0x2000))]
    {
        let exit = Some(code.add_exit(Exit::to(target)));
        code.ops.push(Op { exit, ..Op::new(opcode, Size::B64) });
    }
    code.add_trace(Trace { ops: 0..code.ops.len() as u32, guest: Some(0x1000), is_entry: true, weight: 1 });
    let mut machine = Machine::named("itanium2").unwrap();
    for (key, value) in settings {
        machine.set(key, value).unwrap();
    }
    Translator::new(machine.clone(), Techniques::NONE).pack(&mut translation);
    label(&translation, &machine, Techniques::ALL)
}

fn marked(labels: &[Label], has_mark: impl Fn(&Label) -> bool) -> Vec<usize> {
    (0..labels.len()).filter(|&index| has_mark(&labels[index])).collect()
}

#[test]
fn a_chain_takes_every_kind_of_dependence_and_ends_in_barriers() {
    let body = [
        load(Reg::RAX, Reg::RSI, 0),
        add(Reg::RBX, Reg::RAX),
        add(Reg::RCX, 1),
        add(Reg::RBX, Reg::RDX),
        add(Reg::RDX, 1),
    ];
    let labels = labels_of(&body, &[]);
    assert_eq!(marked(&labels, |label| label.chains == 1), [1, 3, 4]);
    assert_eq!(marked(&labels, |label| label.barriers == 1), [0, 6], "the next round's load, and the way out");

    let labels = labels_of(&body, &[("dependency-bits.queue", "2")]);
    assert_eq!(marked(&labels, |label| label.chains | label.barriers != 0), [], "the chain overflows the queue");
}

#[test]
fn the_link_of_a_list_restarts_and_its_payload_does_not() {
    let body = [load(Reg::RAX, Reg::RSI, 8), add(Reg::RBX, Reg::RAX), load(Reg::RSI, Reg::RSI, 0)];
    assert_eq!(marked(&labels_of(&body, &[]), |label| label.restarts), [2]);
}

#[test]
fn strided_loads_are_predicted_and_the_largest_group_of_the_rest_is_early() {
    let body = [
        load(Reg::RAX, Reg::RSI, 0),
        load(Reg::RBX, Reg::RAX, 8),
        load(Reg::RCX, Reg::RAX, 16),
        load(Reg::RDX, Reg::RBX, 0),
        add(Reg::RSI, 8),
    ];
    let kinds: Vec<_> = labels_of(&body, &[])[..4].iter().map(|label| label.address).collect();
    assert_eq!(kinds, [AddressLabel::Predicted, AddressLabel::Early, AddressLabel::Early, AddressLabel::Normal]);
}
