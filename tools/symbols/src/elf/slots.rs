//! What the slots of the global offset table will hold once the object is loaded.

use object::LittleEndian as LE;
use object::elf::{self, Rela64};
use rustc_hash::FxHashMap;

use super::symbols::SymbolTable;
use super::{Elf, entries};

pub enum Slot {
    /// The address of a symbol. `own` is this object's definition of it.
    Named {
        name: String,
        own: Option<u64>,
    },
    /// Whatever the resolver at this address returns.
    Resolved(u64),
    Address(u64),
}

pub struct Slots {
    /// The address and contents of each table, as the linker left it.
    tables: Vec<(u64, Vec<u8>)>,
    relocations: FxHashMap<u64, Rela64<LE>>,
    symbols: Option<SymbolTable>,
}

impl Slots {
    pub fn read(elf: &Elf) -> Slots {
        let tables: Vec<_> = [".got", ".got.plt"].into_iter().filter_map(|name| elf.section(name)).collect();
        let is_slot = |address: &u64| tables.iter().any(|table| table.addresses().contains(address));
        let mut relocations = FxHashMap::default();
        for section in elf.sections().filter(|section| section.kind() == elf::SHT_RELA) {
            let bytes = section.has_flag(elf::SHF_ALLOC).then(|| section.read()).flatten().unwrap_or_default();
            let all = entries::<Rela64<LE>>(&bytes).iter().map(|entry| (entry.r_offset.get(LE), *entry));
            relocations.extend(all.filter(|(address, _)| is_slot(address)));
        }
        Slots {
            tables: tables.iter().filter_map(|table| Some((table.addresses().start, table.read()?))).collect(),
            relocations,
            symbols: elf.sections().find(|section| section.kind() == elf::SHT_DYNSYM).and_then(SymbolTable::read),
        }
    }

    pub fn at(&self, address: u64) -> Option<Slot> {
        let Some(relocation) = self.relocations.get(&address) else { return self.linked(address).map(Slot::Address) };
        let addend = relocation.r_addend.get(LE) as u64;
        Some(match relocation.r_type(LE, false) {
            elf::R_X86_64_IRELATIVE => Slot::Resolved(addend),
            elf::R_X86_64_RELATIVE => Slot::Address(addend),
            _ => {
                let table = self.symbols.as_ref()?;
                let symbol = table.symbols().get(relocation.r_sym(LE, false) as usize)?;
                let own = (symbol.st_shndx.get(LE) != elf::SHN_UNDEF).then(|| symbol.st_value.get(LE));
                Slot::Named { name: table.name_of(symbol)?, own }
            }
        })
    }

    fn linked(&self, address: u64) -> Option<u64> {
        self.tables.iter().find_map(|(start, bytes)| {
            Some(u64::from_le_bytes(*bytes.get(address.checked_sub(*start)? as usize..)?.first_chunk()?))
        })
    }
}
