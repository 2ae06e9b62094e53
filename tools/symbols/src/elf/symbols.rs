//! The symbols that name code.

use std::ops::Range;

use object::LittleEndian as LE;
use object::elf::{self, Sym64};

use super::sections::Section;
use super::{Elf, entries, span, string_at};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum SymbolKind {
    Function,
    /// Its address is that of a resolver, which chooses an implementation when the object is loaded.
    Ifunc,
    /// The name of an ifunc, lent to one of its implementations.
    Implementation,
}

#[derive(Clone)]
pub struct Symbol {
    /// Empty for a bare label.
    pub range: Range<u64>,
    pub name: String,
    pub kind: SymbolKind,
    /// It is local, or the weak alias of an ifunc, as `index` is of `strchr`.
    pub is_minor: bool,
}

impl Symbol {
    /// Of several names for one function, the least is the one that a programmer would know.
    pub fn rank(&self) -> impl Ord {
        let Symbol { range, name, kind, is_minor } = self;
        let is_lent = *kind == SymbolKind::Implementation;
        let underscores = name.bytes().take_while(|&letter| letter == b'_').count();
        (is_lent, range.is_empty(), name.contains('@'), underscores, is_minor, name.len(), name)
    }

    /// The name without its `@VERSION`.
    pub fn plain_name(&self) -> &str {
        self.name.split_once('@').map_or(&self.name, |(name, _)| name)
    }
}

pub(super) struct SymbolTable {
    symbols: Vec<u8>,
    names: Vec<u8>,
}

impl SymbolTable {
    pub fn read(section: Section) -> Option<SymbolTable> {
        Some(SymbolTable { symbols: section.read()?, names: section.linked()?.read()? })
    }

    pub fn symbols(&self) -> &[Sym64<LE>] {
        entries(&self.symbols)
    }

    pub fn name_of(&self, symbol: &Sym64<LE>) -> Option<String> {
        let name = string_at(&self.names, symbol.st_name.get(LE)).filter(|name| !name.is_empty())?;
        Some(str::from_utf8(name).map_or_else(|_| String::from_utf8_lossy(name).into_owned(), str::to_owned))
    }
}

impl Elf {
    /// Whether it has symbols besides those that the dynamic loader needs.
    pub fn has_all_symbols(&self) -> bool {
        self.sections().any(|section| section.kind() == elf::SHT_SYMTAB)
    }

    pub fn symbols(&self) -> Vec<Symbol> {
        let sections = self.sections().filter(|section| matches!(section.kind(), elf::SHT_SYMTAB | elf::SHT_DYNSYM));
        let mut symbols = Vec::new();
        for table in sections.filter_map(SymbolTable::read) {
            symbols.extend(table.symbols().iter().filter_map(|symbol| self.code_symbol(&table, symbol)));
        }
        symbols
    }

    fn code_symbol(&self, table: &SymbolTable, symbol: &Sym64<LE>) -> Option<Symbol> {
        let (kind, is_minor) = match symbol.st_type() {
            elf::STT_FUNC | elf::STT_NOTYPE => (SymbolKind::Function, symbol.st_bind() == elf::STB_LOCAL),
            elf::STT_GNU_IFUNC => (SymbolKind::Ifunc, symbol.st_bind() != elf::STB_GLOBAL),
            _ => return None,
        };
        self.section_at(symbol.st_shndx.get(LE).into()).filter(|section| section.has_flag(elf::SHF_EXECINSTR))?;
        let range = span(symbol.st_value.get(LE), symbol.st_size.get(LE));
        Some(Symbol { range, name: table.name_of(symbol)?, kind, is_minor })
    }
}
