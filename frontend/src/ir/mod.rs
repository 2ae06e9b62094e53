//! The IR: three-address operations on registers, as wide as x86's own.
//!
//! It is not SSA. Operations name guest registers directly, and guest state is exact wherever an operation may fault,
//! apart from the [`Pending`] writes that the operation's [`Site`] lists. Every later stage keeps this form, so that
//! strands and bundles are arrangements of the same [`Op`].

mod append;
mod condition;
mod event;
mod exchanges;
mod flags_recipe;
mod fused;
mod guard;
mod log_write;
mod masking;
mod op;
mod opcode;
mod packed;
mod print;
mod reg;
mod region;
#[doc(hidden)]
pub mod renamed_x87;
mod rotation;
#[doc(hidden)]
pub mod scalar;
mod scope_edge;
#[doc(hidden)]
pub mod signature;
#[doc(hidden)]
pub mod speculation;
mod vector;
mod verify;
mod x87;

pub use append::Append;
pub use condition::{Condition, flag};
pub use event::Event;
pub use exchanges::{Exchanges, Side};
pub use flags_recipe::FlagsRecipe;
pub use fused::{LaneShift, Shift};
pub use guard::Guard;
pub use log_write::LogWrite;
pub use masking::{Mask, Rounding};
pub use op::{Access, Address, Op, Operand, Size};
pub use opcode::{Class, Effect, FlagUse, Opcode, Properties, Repeat};
pub use packed::Pair;
pub use reg::{Bank, Reg};
pub use region::{Call, Exit, ExitId, Pending, Region, Site, SiteId, Target, Trace, TraceId};
pub use rotation::Rotation;
pub use scope_edge::ScopeEdge;
pub use vector::{EvexForm, Form, Place, RoundingUse, Shape, VectorOp};
pub use verify::{VerifyError, verify};
pub use x87::X87Op;
