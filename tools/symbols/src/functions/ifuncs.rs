//! Gives the name of an ifunc to the implementations that its resolver chooses from.

use iced_x86::{Decoder, DecoderOptions, Instruction, Mnemonic, OpKind};

use crate::elf::{Elf, Slot, Slots, Symbol, SymbolKind};
use crate::names::RESOLVER_SUFFIX;

/// No resolver is longer, but a stretch of code with no symbols and no unwind entries can be.
const LONGEST_RESOLVER: u64 = 16 << 10;

struct Code<'a> {
    elf: &'a Elf,
    slots: &'a Slots,
    /// Of functions, in order.
    starts: &'a [u64],
}

/// The resolver itself becomes `name.resolver`, as gcc calls those that it writes.
pub fn name_implementations(elf: &Elf, slots: &Slots, starts: &[u64], sorted: &mut Vec<Symbol>) {
    let code = Code { elf, slots, starts };
    let mut ifuncs: Vec<_> = sorted.iter_mut().filter(|symbol| symbol.kind == SymbolKind::Ifunc).collect();
    let mut lent = Vec::new();
    for aliases in ifuncs.chunk_by_mut(|a, b| a.range.start == b.range.start) {
        let implementations = code.implementations(aliases[0].range.start);
        for ifunc in aliases {
            let lend = |&start| Symbol { range: start..start, kind: SymbolKind::Implementation, ..ifunc.clone() };
            lent.extend(implementations.iter().map(lend));
            ifunc.name = [ifunc.plain_name(), RESOLVER_SUFFIX].concat();
        }
    }
    sorted.append(&mut lent);
}

impl Code<'_> {
    /// The functions whose address the resolver takes, or one of the functions that it calls does.
    fn implementations(&self, resolver: u64) -> Vec<u64> {
        let own = self.decode(resolver);
        let branches = own.iter().filter(|instruction| instruction.op0_kind() == OpKind::NearBranch64);
        let callees = sorted_set(branches.map(Instruction::near_branch64));
        let called: Vec<_> = callees.into_iter().flat_map(|callee| self.decode(callee)).collect();
        let taken = own.iter().chain(&called).filter_map(|instruction| self.address_taken(instruction));
        sorted_set(taken.filter(|&address| address != resolver && self.is_function(address)))
    }

    fn is_function(&self, address: u64) -> bool {
        self.starts.binary_search(&address).is_ok() && self.elf.code_sections().any(|code| code.contains(&address))
    }

    /// Gives nothing unless a function starts there.
    fn decode(&self, start: u64) -> Vec<Instruction> {
        let end = self.starts.binary_search(&start).ok().and_then(|index| self.starts.get(index + 1));
        let code = end.and_then(|&end| self.elf.code(start..end.min(start.saturating_add(LONGEST_RESOLVER))));
        Decoder::with_ip(64, &code.unwrap_or_default(), start, DecoderOptions::NONE).into_iter().collect()
    }

    fn address_taken(&self, instruction: &Instruction) -> Option<u64> {
        let relative = instruction.is_ip_rel_memory_operand().then(|| instruction.ip_rel_memory_address());
        match (instruction.mnemonic(), instruction.op1_kind()) {
            (Mnemonic::Lea, _) => relative,
            (Mnemonic::Mov, OpKind::Immediate32 | OpKind::Immediate32to64 | OpKind::Immediate64) => {
                self.elf.has_fixed_addresses().then(|| instruction.immediate(1))
            }
            (_, OpKind::Memory) => match self.slots.at(relative?)? {
                Slot::Address(address) => Some(address),
                Slot::Named { own, .. } => own,
                Slot::Resolved(_) => None,
            },
            _ => None,
        }
    }
}

fn sorted_set(addresses: impl Iterator<Item = u64>) -> Vec<u64> {
    addresses.collect::<std::collections::BTreeSet<_>>().into_iter().collect()
}
