//! Guest memory. A guest address is a host address.

pub mod access;
mod address_map;
mod own;
mod ranges;
mod span;

#[allow(deprecated)]
pub use crate::compat::memory::*;
pub(crate) use address_map::AddressMap;
pub(crate) use own::{OwnMapping, SpareMappings};
pub use ranges::RangeMap;
pub(crate) use span::Span;

pub const PAGE: u64 = 4096;
pub(crate) const HUGE_PAGE: u64 = 2 << 20;

/// The start of the page that holds `address`.
pub const fn page_of(address: u64) -> u64 {
    address & !(PAGE - 1)
}
