//! The techniques that `--enable` and `--disable` name.

use std::fmt::{self, Display, Formatter};
use std::str::FromStr;

use plait_frontend::form::Inlining;

use crate::Pass;
use crate::machine::Machine;

macro_rules! techniques {
    ($($technique:ident $name:literal $summary:literal,)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        pub enum Technique {
            $(#[doc = $summary] $technique,)*
        }

        impl Technique {
            pub const ALL: &[Technique] = &[$(Technique::$technique,)*];

            pub fn name(self) -> &'static str {
                [$($name,)*][self as usize]
            }

            /// What it does, in one line.
            pub fn summary(self) -> &'static str {
                [$($summary,)*][self as usize]
            }
        }
    };
}

techniques! {
    Global "global" "Schedules across the branches and inner loops of a region, with compensation code at the exits",
    PReady "p-ready" "Hoists code above a join on the likely path, leaving a copy for the other paths",
    IfConversion "if-conversion" "Predicates the arms of short, unbiased branches, with parallel compares",
    ControlSpeculation "control-speculation" "Moves loads and their dependents above branches and possible faults",
    SpeculativeStores "speculative-stores" "Buffers stores until they are confirmed, and serves later loads from the buffer",
    DataSpeculation "data-speculation" "Moves loads and their dependents above stores that may overlap them",
    Pipelining "pipelining" "Overlaps the iterations of loops, in rotating registers or an unrolled kernel",
    ArrayPrefetch "array-prefetch" "Finds the strided loads of loops, for the prefetch buffer that `plait sim` models",
    AutomatonBundling "automaton-bundling" "Chooses templates while scheduling, rather than afterwards",
    ShiftXor "shift-xor" "Fuses a shift with the XOR that uses it",
    ValuePrediction "value-prediction" "Predicts the values of loads where that shortens the schedule, and recovers on a miss",
    WidthPacking "width-packing" "Packs two operations that have been narrow into one ALU, and replays them on overflow",
    EarlyAddress "early-address" "Labels loads whose addresses `plait sim` may predict or compute early",
}

impl Display for Technique {
    fn fmt(&self, out: &mut Formatter) -> fmt::Result {
        out.write_str(self.name())
    }
}

/// A name that no technique has.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct UnknownTechnique(String);

impl Display for UnknownTechnique {
    fn fmt(&self, out: &mut Formatter) -> fmt::Result {
        let names: Vec<_> = Technique::ALL.iter().map(|technique| technique.name()).collect();
        write!(out, "unknown technique {:?}; the techniques are {}", self.0, names.join(", "))
    }
}

impl std::error::Error for UnknownTechnique {}

impl FromStr for Technique {
    type Err = UnknownTechnique;

    fn from_str(name: &str) -> Result<Technique, UnknownTechnique> {
        let known = Technique::ALL.iter().find(|technique| technique.name().eq_ignore_ascii_case(name));
        known.copied().ok_or_else(|| UnknownTechnique(name.to_owned()))
    }
}

/// A set of techniques, and of the optimiser's passes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Techniques(u32);

const FIRST_PASS_BIT: u32 = 20;

impl Techniques {
    pub const NONE: Techniques = Techniques(0);
    /// Every technique, and no pass.
    pub const ALL: Techniques = Techniques((1 << Technique::ALL.len()) - 1);

    /// Those that are on for a machine unless the user says otherwise.
    pub fn default_for(machine: &Machine) -> Result<Techniques, UnknownTechnique> {
        let techniques: Techniques = machine.techniques.iter().map(|name| name.parse()).collect::<Result<_, _>>()?;
        Ok(techniques.with_passes(Pass::ALL.iter().copied().filter(|_| machine.reorders_for_itself())))
    }

    pub fn runs(self, pass: Pass) -> bool {
        self.0 >> (FIRST_PASS_BIT + pass as u32) & 1 == 1
    }

    /// The same techniques, with only these passes.
    pub fn with_passes(self, passes: impl IntoIterator<Item = Pass>) -> Techniques {
        Techniques(
            passes
                .into_iter()
                .fold(self.0 & Techniques::ALL.0, |bits, pass| bits | 1 << (FIRST_PASS_BIT + pass as u32)),
        )
    }

    /// Whether the optimiser runs. It is for a machine that gets its code in program order, and so for no technique.
    pub fn optimise_for(self, machine: &Machine) -> bool {
        let has_passes = Pass::ALL.iter().any(|&pass| pass != Pass::CostModel && self.runs(pass));
        has_passes && self.keep_order_for(machine)
    }

    /// How regions are best formed for these techniques and passes.
    pub fn inlining_for(self, machine: &Machine) -> Inlining {
        if self.optimise_for(machine) && self.runs(Pass::Inlining) { Inlining::Deep } else { Inlining::Leaves }
    }

    /// A machine that reorders for itself gets its code in program order, unless a technique is asked for.
    pub(crate) fn keep_order_for(self, machine: &Machine) -> bool {
        machine.reorders_for_itself() && self.0 & Techniques::ALL.0 == 0
    }

    pub const fn has(self, technique: Technique) -> bool {
        self.0 >> technique as u32 & 1 == 1
    }

    pub const fn with(self, technique: Technique) -> Techniques {
        Techniques(self.0 | 1 << technique as u32)
    }

    pub const fn without(self, technique: Technique) -> Techniques {
        Techniques(self.0 & !(1 << technique as u32))
    }

    pub fn iter(self) -> impl Iterator<Item = Technique> {
        Technique::ALL.iter().copied().filter(move |&technique| self.has(technique))
    }
}

impl FromIterator<Technique> for Techniques {
    fn from_iter<I: IntoIterator<Item = Technique>>(techniques: I) -> Techniques {
        techniques.into_iter().fold(Techniques::NONE, Techniques::with)
    }
}
